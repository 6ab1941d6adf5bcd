"""BLAS has one thread inside penreg, and the user's own number everywhere else."""

import inspect
import os
import pkgutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property

import joblib
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from support import model
from threadpoolctl import OpenBLASController, ThreadpoolController

import penreg
from penreg import _progress, _threads
from penreg._threads import WIDE_GRAM, one_blas_thread, threads_for_gram
from penreg.storage import dense

BLAS = ThreadpoolController().select(user_api="blas")
pytestmark = pytest.mark.skipif(
    {library.get("threading_layer") for library in BLAS.info()} != {"pthreads"},
    reason="needs a BLAS with one setting for the whole process",
)


def counts():
    return {library.num_threads for library in BLAS.lib_controllers}


counts_inside = one_blas_thread(counts)


@pytest.fixture(autouse=True)
def three_threads():
    with BLAS.limit(limits=3):
        yield


@contextmanager
def another_thread_at_work():
    entered, leave = threading.Event(), threading.Event()
    thread = threading.Thread(target=one_blas_thread(lambda: (entered.set(), leave.wait(30))))
    OpenBLASController.clear_controlling_thread()  # as if the three threads were the machine's default
    thread.start()
    entered.wait(30)
    try:
        yield
    finally:
        leave.set()
        thread.join()


def test_a_fit_has_one_thread_and_restores_the_setting():
    seen = set()

    class Watching(penreg.Lq):
        def derivative(self, theta, lam):
            seen.update(counts())
            return super().derivative(theta, lam)

    penreg.ols("lpsa ~ .", penreg.datasets.load("prostate"), penalty=Watching(0.5)).fit(0.1)
    assert seen == {1} and counts() == {3}


def test_a_nested_call_leaves_the_limit_in_place():
    assert one_blas_thread(lambda: (counts_inside(), counts()))() == ({1}, {1})
    assert counts() == {3}


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_the_setting_is_restored_after_an_error(error):
    def fail():
        raise error

    with pytest.raises(error):
        one_blas_thread(fail)()
    assert counts() == {3} and counts_inside() == {1}


@pytest.mark.parametrize("step", range(2 * len(BLAS)))
def test_an_interrupt_while_the_setting_changes_does_not_lose_it(step, monkeypatch):
    set_threads, steps = _threads._set_threads, iter(range(100))

    def interrupted(library, count):
        set_threads(library, count)
        if next(steps) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(_threads, "_set_threads", interrupted)
    with pytest.raises(KeyboardInterrupt):
        counts_inside()
    assert counts() == {3}


def test_the_users_latest_setting_is_the_one_that_stays():
    for count in (2, 1, 4):
        with BLAS.limit(limits=count):
            assert counts_inside() == {1} and counts() == {count}
    one_blas_thread(lambda: [library.set_num_threads(2) for library in BLAS.lib_controllers])()
    assert counts() == {2}


def test_the_last_thread_out_restores_even_if_it_was_not_the_first_in():
    entered, leave = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        work = one_blas_thread(lambda: (entered.set(), leave.wait(30)))
        one_blas_thread(lambda: (pool.submit(work), entered.wait(30)))()
        after_the_first = counts()
        leave.set()
    assert after_the_first == {1} and counts() == {3}
    with another_thread_at_work():
        assert counts_inside() == counts() == {1}
    assert counts() == {3}


def test_a_library_that_is_set_per_thread_is_restored_in_each(monkeypatch):
    class Local(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library = Local()
    monkeypatch.setattr(_threads, "_libraries", lambda per_thread: [library] * per_thread)
    with another_thread_at_work():
        assert one_blas_thread(library.get_num_threads)() == 1 and library.count == 4


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_wait_for_its_parents_threads():
    with another_thread_at_work():
        child = os.fork()
        if child == 0:
            os._exit(0 if (counts(), counts_inside(), counts()) == ({3}, {1}, {3}) else 1)
    assert os.waitpid(child, 0)[1] == 0


def test_only_a_wide_gram_matrix_gets_the_users_threads_and_only_when_alone():
    @one_blas_thread
    def during_and_after(rows, columns):
        with threads_for_gram(rows, columns):
            during = counts()
        return during, counts()

    assert during_and_after(10**5, WIDE_GRAM) == ({3}, {1})
    assert during_and_after(10**7, 100) == during_and_after(10, WIDE_GRAM) == ({1}, {1})
    with another_thread_at_work():
        assert during_and_after(10**5, WIDE_GRAM) == ({1}, {1})
    with threads_for_gram(10**5, WIDE_GRAM):
        pass
    assert counts() == {3}


@pytest.mark.parametrize("columns", [None, np.array([0, 3])])
def test_a_tall_gram_matrix_is_shared_among_threads_without_changing_a_bit(columns, monkeypatch):
    monkeypatch.setattr(dense, "_LARGE_GRAM", 0)
    rng, seen, part = np.random.default_rng(0), set(), dense.DenseStorage._gram
    X, weights = rng.standard_normal((1003, 5)), rng.random(1003)

    def watched(*arguments):
        seen.add((threading.current_thread() is threading.main_thread(), *counts()))
        return part(*arguments)

    monkeypatch.setattr(dense.DenseStorage, "_gram", watched)
    gram = one_blas_thread(lambda: dense.DenseStorage(X).gram(weights, columns, True))
    shared = gram()
    assert seen == {(False, 1)} and counts() == {3}
    with BLAS.limit(limits=1):
        alone = gram()
    assert seen == {(False, 1), (True, 1)} and all(map(np.array_equal, shared, alone))
    Z = X if columns is None else X[:, columns]
    np.testing.assert_allclose(np.vstack(shared), np.vstack([Z.T * weights @ Z, weights @ Z]))


def test_tasks_in_other_processes_have_one_thread():
    def task(_):
        return {library["num_threads"] for library in ThreadpoolController().select(user_api="blas").info()}

    with joblib.parallel_config("loky", inner_max_num_threads=2):
        assert _progress.parallel_map(task, [0, 1], 2, "tasks") == [{1}, {1}]


def test_the_users_own_code_runs_under_the_users_setting():
    seen = []

    class Watching(LinearRegression):
        def fit(self, X, y):
            seen.append(counts())
            return super().fit(X, y)

    def method(data):
        seen.append(counts())
        return np.zeros(len(data.beta))

    res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit(0.1)
    res.debiased("svi", method="crossfit", learner=Watching())
    learned = len(seen)
    penreg.simulation.run(penreg.simulation.fan_li(), {"zero": method}, reps=2)
    assert 0 < learned < len(seen) and all(each == {3} for each in seen)


def test_a_warning_still_names_the_callers_line():
    with pytest.warns(penreg.PenregWarning) as caught:
        model("logit").fit(0.01, maxiter=1)
    assert {each.filename for each in caught} == {__file__}


def public_classes():
    for found in pkgutil.walk_packages(penreg.__path__, "penreg."):
        if found.name.split(".")[1] in ("models", "results", "simulation", "sklearn"):
            for name, cls in inspect.getmembers(pkgutil.resolve_name(found.name), inspect.isclass):
                if cls.__module__ == found.name and name[0] != "_" and not issubclass(cls, tuple):
                    yield cls


def test_no_public_method_was_forgotten():
    functions = {"run": penreg.simulation.run, "load": penreg.load}
    functions["__init__"] = penreg.models.base.PenalizedModel.__init__
    owners = {
        base for cls in public_classes() for base in cls.__mro__ if base.__module__.startswith("penreg.")
    }
    for owner in owners - {penreg.results.neighbours.Summary2}:  # which only formats text
        for name, member in vars(owner).items():
            function = member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
            if name[0] != "_" and inspect.isfunction(function):
                functions[f"{owner.__name__}.{name}"] = function
    assert {"PenalizedModel.fit", "Path.table", "PenalizedResults.debiased"} <= functions.keys()
    forgotten = [name for name, function in functions.items() if not hasattr(function, "holds_blas")]
    assert forgotten == [], "put @one_blas_thread_in_methods on their classes"
