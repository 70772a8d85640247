"""Pure array functions. They know no label, file or option string."""
