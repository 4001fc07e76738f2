"""The QP benchmarks' own parts: the problems, the outside check and the peers' forms."""

import numpy as np
import pytest

from experiments.bench import qp_batch, qp_peers
from experiments.bench.qp_checks import kkt_residual
from experiments.qp_generators import QP, portfolio_qp


def test_the_residual_by_hand():
    free = np.full(2, np.inf)
    data = np.diag([2.0, 4]), np.array([-6.0, -4]), np.ones((1, 2)), -free[:1], np.array([2.5])
    problem = QP(*data, -free, free)
    assert kkt_residual(problem, [2, 0.5], [2], [0, 0]) == 0
    assert kkt_residual(problem, [3, 1], [0], [0, 0]) == pytest.approx(1.5 / 5)
    assert kkt_residual(problem, [2, 0.5], [0], [2, 2]) == pytest.approx(5 / 10.5)
    assert kkt_residual(problem, [np.nan, 0], [0], [0, 0]) == np.inf


@pytest.mark.parametrize("name", qp_peers.PEERS)
def test_each_peer_answers_in_our_terms(name):
    pytest.importorskip(name)
    for problem in (portfolio_qp(30, 0.2, 0.5), *qp_batch.make_batch(1).members()):
        assert kkt_residual(problem, *qp_peers.PEERS[name](problem)(1e-9, 10.0)) <= 1e-6
