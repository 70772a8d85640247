"""Events that are given by day or date, each with its right place or the message that it must get."""

from jaxpmm.data.events import is_death


def test_only_the_subjects_own_death_is_a_death():
    own = ["Death", "DIED", "CV_DEATH", "Non-CV death", "Death of unknown cause", "Fatal AE", "Reported by wife: dead"]
    others = ["Death of caregiver", "Caregiver's death", "Spouse died", "Death in the family", "Non-fatal MI"]
    others += ["Death of the subject's study partner", "Reason other than death", "Deadline", "Rescue", None, 3]
    assert is_death(own).all()
    assert not is_death(others).any()
    assert is_death([]).shape == (0,)
