import gc
import sys
import weakref

import pytest

from verykool.core.allocator import importing


class Cycle:
    def __init__(self):
        self.itself = self


def test_garbage_is_still_collected_after_imports_that_were_done_before():
    lost = weakref.ref(Cycle())
    with importing():
        import verykool  # noqa: F401
    gc.collect()
    assert lost() is None and gc.isenabled()


def test_a_new_import_is_frozen_and_the_collector_restarts_even_after_an_error(monkeypatch):
    frozen = []
    monkeypatch.setattr(gc, "freeze", lambda: frozen.append(True))
    with pytest.raises(ImportError), importing():
        assert not gc.isenabled()
        monkeypatch.setitem(sys.modules, "newly_imported", sys)
        raise ImportError
    assert frozen and gc.isenabled()
