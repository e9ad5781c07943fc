import pytest

from fastgmres_mpi.cli.bench import whole


def test_an_interrupted_race_leaves_no_message_unreceived(comm, monkeypatch):
    def interrupt(*_):
        comm.Barrier()
        raise KeyboardInterrupt

    monkeypatch.setattr(whole.time, "sleep", interrupt)
    with pytest.raises(KeyboardInterrupt), whole._others_asleep(comm):
        interrupt()
    # Messages from one rank arrive in order, so a stray one would come before this one.
    if comm.rank:
        assert comm.recv(source=0) == "last"
    else:
        for rank in range(1, comm.size):
            comm.send("last", rank)
