import numpy as np
import pytest
from scipy import sparse

import rdsim
from rdsim._studies.stability import graphs


def on_network(network, **overrides):
    return rdsim.load_case({"model": "bd-cross", "network": network}, overrides)


def ring(count):
    return np.stack([np.arange(count), np.roll(np.arange(count), -1)], axis=1)


def whole_network_growth(case, found):
    """From the dense Jacobian of all free patches."""
    free = ~case.domain.fixed
    laplacians = [case.domain.laplacian(i).toarray()[free][:, free] for i in range(2)]
    blocks = [
        [found.jacobian[i, j] * np.eye(free.sum()) - found.diffusion[i, j] * laplacians[i] for j in range(2)]
        for i in range(2)
    ]
    return np.linalg.eigvals(np.block(blocks)).real.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra",
    [
        {"weights": 3},
        {"weights": {"N": 2, "P": 7}, "fixed": [0, 3]},
        {"weights": {"N": 0, "P": 2}},
        {"weights": {"N": [1, 0, 2, 3, 0, 1, 1], "P": [5, 4, 0, 9, 2, 7, 1]}, "fixed": [2]},
    ],
)
def test_growth_is_that_of_the_whole_network(extra):
    case = on_network({"edges": ring(7), **extra})
    found = rdsim.analyze(case).equilibria[0]
    assert found.turing
    assert found.growth_max == pytest.approx(whole_network_growth(case, found), rel=1e-10)


def test_a_band_between_the_eigenvalues_gives_no_pattern():
    case = on_network({"edges": [[0, 1]]})  # Λ = 0 and 2, and the band starts at 3.78
    found = rdsim.analyze(case).equilibria[0]
    assert found.unstable_k and found.regime == "stable" and found.modes.unstable == 0
    assert not rdsim.linear_sweep(case, {"D1": [0.01]}).turing.item()


def test_two_boxes_break_their_symmetry():
    onset = rdsim.critical_value("rosenzweig-macarthur", "ds", k=np.sqrt(2))
    assert onset == pytest.approx(2.48919811, rel=1e-8)


def test_a_ring_of_100000_patches(monkeypatch):
    monkeypatch.setattr(graphs, "_LANCZOS_STEPS", 200)
    found = rdsim.analyze(on_network({"edges": ring(100_000), "weights": 4})).equilibria[0]
    k = 4 * np.sin(np.pi * np.arange(50_001) / 100_000)
    assert found.k_max == pytest.approx(k[found.growth(k).argmax()], rel=1e-10)


def test_a_gap_in_a_large_spectrum_stays_empty(monkeypatch):
    monkeypatch.setattr(graphs, "_DENSE", 100)
    monkeypatch.setattr(graphs, "_FACTORISABLE", 0)
    generator = np.random.default_rng(0)
    # Pairs joined strongly, and weakly among each other: Λ is below 2 or above 40.
    links = sparse.random_array((600, 600), density=0.01, rng=generator) * 0.05
    links = sparse.triu(links + sparse.kron(sparse.eye_array(300), [[0, 20], [0, 0]]), 1)
    case = on_network({"edges": (links + links.T).tocsr()})
    found = rdsim.analyze(case).equilibria[0]
    assert found.regime == "stable"
    assert found.growth_max == pytest.approx(whole_network_growth(case, found))


def test_unrelated_weights_on_a_large_network(monkeypatch):
    monkeypatch.setattr(graphs, "_DENSE", 100)
    weights = np.random.default_rng(0).uniform(1, 5, (2, 200))
    case = on_network({"edges": ring(200), "weights": dict(zip("NP", weights, strict=True))})
    found = rdsim.analyze(case).equilibria[0]
    assert found.growth_max == pytest.approx(whole_network_growth(case, found), rel=1e-4)
    with pytest.raises(rdsim.InputError, match="not proportional"):
        rdsim.linear_sweep(case, {"D1": [0.01]})
