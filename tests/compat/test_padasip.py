"""FilterRLS beside padasip's own."""

import pickle

import numpy as np
import pytest

from fastchan.compat.padasip import FilterRLS

padasip = pytest.importorskip("padasip", reason="needs padasip, from the test extra")


def problem(n_steps=300, n=4, is_complex=False):
    rng = np.random.default_rng(0)
    x, noise, w = (
        rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)
        for shape in ((n_steps, n), n_steps, n)
    )
    return x @ w + 0.1 * noise, x


def both(*args, **kwargs):
    for kind in (FilterRLS, padasip.filters.FilterRLS):
        np.random.seed(1)  # noqa: NPY002
        yield kind(*args, **kwargs)


def assert_same(ours, theirs):
    for found, expected in zip(ours, theirs, strict=True):
        assert (np.shape(found), np.asarray(found).dtype) == (np.shape(expected), np.asarray(expected).dtype)
        np.testing.assert_allclose(found, expected, atol=1e-7 * np.max(np.abs(expected)))


@pytest.mark.parametrize(
    "options",
    [
        {"n": 1},
        {"n": 3},
        {"n": 3, "mu": 0.9, "eps": 1.0, "w": [1, 2, 3]},
        {"n": 9, "mu": 0.99, "w": "zeros"},
        {"n": 32, "mu": 1},
    ],
)
def test_runs_give_the_same(options):
    d, x = problem(n=options["n"])
    assert_same(
        *(
            [*f.run(d[:60], x[:60]), *f.run(d[60:100].tolist(), x[60:100].tolist()), f.w, f.R, f.w_history]
            for f in both(**options)
        )
    )


def test_the_default_forgetting_gives_the_exact_solution():
    d, x = problem(40)
    ours, theirs = both(4)
    assert_same(ours.run(d[:5], x[:5]), theirs.run(d[:5], x[:5]))
    ours.run(d[5:], x[5:])
    ages = 0.1 ** (np.arange(40)[::-1] / 2)
    np.testing.assert_allclose(ours.w, np.linalg.lstsq(x * ages[:, None], d * ages)[0], atol=1e-9)


def test_has_every_member():
    ours, theirs = both(4)
    assert {name for name in dir(theirs) if name[0] != "_"} <= set(dir(ours))
    assert (ours.kind, ours.n, ours.mu, ours.eps, ours.w_history) == ("RLS", 4, 0.1, 0.001, False)
    assert_same([ours.w, ours.R], [theirs.w, theirs.R])


def test_steps_and_changes_by_hand():
    d, x = problem()

    def program(f):
        alias, outputs = f.w, []
        for k in range(60):
            outputs.append(f.predict(x[k]))
            assert f.adapt(d[k], x[k]) is None
            if k == 10:
                f.w[1] = 5
            elif k == 20:
                f.R *= 3
            elif k == 30:
                f.R[2, 2] += 1
            elif k == 40:
                f.mu = 0.8
        assert alias is f.w
        change = f.learning_rule(0.5, x[60])
        f.adapt(d[61], x[61])
        f.w, f.R = np.ones(4), np.eye(4)
        f = pickle.loads(pickle.dumps(f))
        return [np.array(outputs), change, *f.pretrained_run(d[:40], x[:40], 0.3, 2), f.w, f.R]

    assert_same(*map(program, both(4, 0.95)))


def test_complex_input_after_real():
    (d, x), (real_d, real_x) = problem(is_complex=True), problem(20)
    rls = FilterRLS(4, mu=0.97, eps=0.5, w="zeros")
    rls.run(real_d, real_x)
    y, e, history = rls.run(d[:30], x[:30])
    rows, ages = np.vstack([real_x, x[:30]]), 0.97 ** np.arange(50)[::-1]
    inverse = np.linalg.inv(rows.conj().T * ages @ rows + 0.5 * 0.97**50 * np.eye(4))
    expected = inverse @ (rows.conj().T * ages) @ np.append(real_d, d[:30])
    assert_same([rls.w, rls.R, y + e, y], [expected, inverse, d[:30], np.sum(history * x[:30], axis=1)])


@pytest.mark.parametrize(
    "options",
    [{"n": 0}, {"mu": 0}, {"mu": 1.5}, {"eps": 0}, {"w": "ones"}, {"w": [1, 2]}, {"w": [np.nan] * 4}],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        FilterRLS(**{"n": 4, **options})


def test_a_refused_call_changes_nothing():
    (d, x), (rls, theirs) = problem(), both(4, 0.99)
    for arguments, message in [((d[1:], x), "x must have a row"), ((d, 1j * x * np.nan), "x is NaN")]:
        for call in (rls.run, rls.pretrained_run):
            with pytest.raises(ValueError, match=message):
                call(*arguments)
    with pytest.raises(ValueError, match="R must be Hermitian and positive definite"):
        rls.R = -np.eye(4)
    assert [part.shape for part in rls.run([], [])] == [(0,), (0,), (0, 4)]
    assert_same(rls.run(d, x), theirs.run(d, x))


def test_a_subclasses_learning_rule_is_used():
    (d, x), found = problem(50), []
    for kind in (FilterRLS, padasip.filters.FilterRLS):

        class Timid(kind):
            def learning_rule(self, e, x):
                return 0.5 * super().learning_rule(e, x)

        rls = Timid(4, mu=0.9, w="zeros")
        rls.adapt(d[0], x[0])
        found.append((*rls.run(d, x), rls.w))
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_a_matrix_is_not_taken_for_d():
    d, x = problem()
    with pytest.raises(ValueError, match="d must be a vector"):
        FilterRLS(4).run(d.reshape(2, -1), x)
