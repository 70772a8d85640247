"""The shortcuts that make many visits workable, against the textbook's formulas with one matrix for each subject."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmm as pmm
from jaxpmm.kernels import elements
from jaxpmm.likelihood import mixed_model
from jaxpmm.models.normal import reml
from jaxpmm.models.normal.closed_form import closed_form
from jaxpmm.models.normal.design import build
from tests.support import trials


def visits(count, n=90, **options):
    return trials.trial(trials.frame(n, **{"dropout": 0.04, "weeks": list(range(1, count + 1)), **options}))


def units(size):
    """The derivative of a symmetric matrix in each element of its lower triangle."""
    rows, columns = np.tril_indices(size)
    found = np.zeros((len(rows), size, size))
    found[np.arange(len(rows)), rows, columns] = found[np.arange(len(rows)), columns, rows] = 1
    return found


def textbook(design, covariance, slopes, restricted):
    """Kenward and Roger (1997), for covariances that are linear in their parameters: slopes[a, g] is S_a in group g."""
    k = len(design.basis)
    subjects = []
    for row, seen, g in zip(design.rows, design.fitted, design.group):
        s = covariance[g][np.ix_(seen, seen)]
        x = np.tensordot(row[:k], design.basis, 1)[seen]
        subjects.append((x, row[k:][seen], np.linalg.inv(s), slopes[:, g][:, seen][:, :, seen]))
    c = np.linalg.inv(sum(x.T @ v @ x for x, _, v, _ in subjects))
    coef = c @ sum(x.T @ v @ y for x, y, v, _ in subjects)
    deviance = -restricted * np.linalg.slogdet(c)[1]
    p = s = gradient = hessian = 0
    for x, y, v, d in subjects:
        r = y - x @ coef
        deviance += r @ v @ r - np.linalg.slogdet(v)[1]
        scatter = v @ (np.outer(r, r) + restricted * x @ c @ x.T) @ v
        gradient += np.einsum("ij,aji->a", v - scatter, d)
        hessian += np.tensordot((2 * scatter - v) @ d, v @ d, ((1, 2), (2, 1)))
        p += x.T @ v @ d @ v @ x
        s += (x.T @ v @ d) @ (v @ r)
    w = 2 * np.linalg.inv(hessian - restricted * np.tensordot(c @ p, c @ p, ((1, 2), (2, 1))) - 2 * s @ c @ s.T)
    q = sum(x.T @ v @ (d @ v @ np.tensordot(w, d, 1)).sum(0) @ v @ x for x, _, v, d in subjects)
    adjusted = c + 2 * c @ (q - (p @ c @ np.tensordot(w, p, 1)).sum(0)) @ c
    rows = design.transform
    g = np.einsum("arx,rx->ar", rows @ c @ p, rows @ c)
    return dict(
        coef=coef,
        deviance=deviance,
        gain=gradient @ w @ gradient,
        se=design.scale * np.sqrt(np.diag(rows @ (adjusted if restricted else c) @ rows.T)),
        df=2 * np.diag(rows @ c @ rows.T) ** 2 / (w @ g * g).sum(0),
    )


def assert_is_textbook(found, slopes, restricted=True):
    fit = found._fitted.estimate
    groups = fit.design.groups
    by_group = np.einsum("gh,aij->gahij", np.eye(groups), slopes).reshape(-1, groups, *slopes.shape[1:])
    wanted = textbook(fit.design, fit.fit.covariance, by_group, restricted)
    assert wanted["gain"] < 1e-10
    assert fit.fit.deviance == pytest.approx(wanted["deviance"], abs=1e-8)
    np.testing.assert_allclose(fit.fit.coef, wanted["coef"], atol=1e-9)
    np.testing.assert_allclose(found.coefficients().se, wanted["se"], 1e-9)
    np.testing.assert_allclose(found.coefficients().df, wanted["df"], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize(
    ("gaps", "model"),
    [(0, None), (0, pmm.Model("sex + base + arm*week", by_arm=True)), (0.08, pmm.Model("sex + arm*week", by_arm=True))],
)
def test_an_unstructured_fit_is_the_textbooks(monkeypatch, gaps, model, restricted):
    monkeypatch.setattr(mixed_model, "repays_factoring", lambda sample: True)
    found = pmm.mmrm(visits(8, gaps=gaps), model, restricted, "kenward-roger" if restricted else "model")
    assert_is_textbook(found, units(8), restricted)


@pytest.mark.slow
def test_a_patterned_fit_is_the_textbooks_in_its_linear_parameters():
    found = pmm.mmrm(visits(8, gaps=0.08), pmm.Model(covariance="cs", by_arm=True), vcov="kenward-roger")
    fit = found._fitted.estimate
    slopes = np.zeros((2, 2, 2, 8, 8))
    slopes[0, :, 0] = slopes[1, :, 1] = [np.eye(8), np.ones((8, 8))]
    wanted = textbook(fit.design, fit.fit.covariance, slopes.reshape(4, 2, 8, 8), True)
    # The parameters do not matter at the maximum itself, which the search reaches to its tolerance.
    np.testing.assert_allclose(found.coefficients()[["se", "df"]].T, [wanted["se"], wanted["df"]], 1e-5)


@pytest.mark.slow
def test_each_data_set_of_many_visits_gives_the_ancovas():
    imputed = pmm.impute(pmm.fit(visits(13), method=pmm.Bayes(5), seed=1), "J2R")
    found, wanted = pmm.mmrm(imputed, vcov="kenward-roger").contrast(), pmm.ancova(imputed).contrast()
    np.testing.assert_allclose(*(row[["estimate", "se", "df"]].tolist() for row in (found, wanted)), 1e-5)


@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from(["AB", "ABC"]), st.booleans(), st.booleans())
def test_the_closed_form_is_the_maximum(seed, count, arms, joint, restricted):
    model = pmm.Model("arm*week" if joint else "(base + sex + arm)*week", joint_baseline=joint)
    design = build(visits(count + 1, 45, seed=seed, arms=arms), model)
    fit = closed_form(design, restricted)
    wanted = textbook(design, fit.covariance, units(len(design.visits))[:, None], restricted)
    assert wanted["gain"] < 1e-16
    assert fit.deviance == pytest.approx(wanted["deviance"], abs=1e-8)
    np.testing.assert_allclose(fit.coef, wanted["coef"], atol=1e-9)


@pytest.mark.parametrize(
    ("gaps", "model"), [(0.1, pmm.Model()), (0, pmm.Model("base + arm*week")), (0, pmm.Model(by_arm=True))]
)
def test_there_is_no_closed_form_with_gaps_shared_coefficients_or_two_covariances(gaps, model):
    assert closed_form(build(visits(4, gaps=gaps), model), True) is None


def test_a_copied_visit_is_left_to_the_search_which_names_it():
    data = trials.frame(dropout=0)
    data.loc[data.week == 8, "y"] = data.y[data.week == 4].to_numpy()
    design = build(trials.trial(data), pmm.Model())
    assert closed_form(design, True) is None
    with pytest.raises(pmm.PmmError, match="singular matrix, because the outcome at visit 8"):
        reml.estimate(design)


@pytest.mark.parametrize("size", [1, 3])
def test_sums_over_elements_are_the_products_written_out(size):
    rng, e = np.random.default_rng(size), units(size)
    a, b, w = (x + x.mT for x in (rng.normal(size=(2, n, n)) for n in (size, size, len(e))))
    left, right = elements.elements_of(a), elements.elements_of(b)
    wanted = np.einsum("pij,ujk,pkl,vli->uv", a, e, b, e)
    np.testing.assert_allclose(elements.paired_traces(left, right, size), wanted, atol=1e-4)
    found = elements.matrix_of(elements.paired_sum(w[0], right, size), size)
    np.testing.assert_allclose(found, np.einsum("uv,uij,pjk,vkl->pil", w[0], e, b, e), atol=1e-4)
