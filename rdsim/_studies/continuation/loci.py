"""The equations of bifurcation curves of equilibria. x starts with z = (unknowns, two parameters)."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from rdsim._numerics.arclength import Ended, Problem, Sample, between, locate
from rdsim._studies.continuation import normal_forms
from rdsim._studies.continuation.crossings import by_real_part, growth
from rdsim._studies.continuation.field import Field
from rdsim._studies.continuation.normal_forms import balanced, null_vectors
from rdsim._studies.continuation.records import Row
from rdsim._studies.continuation.setting import ContinuationContext

TAKENS = "a Bogdanov–Takens point"
# A test function below this on both sides of a step is only rounding.
_NOISE = 1e-10
# A test function must fall to these fractions of its values nearby, or the change of sign was a pole.
_ROOT, _LYAPUNOV_ROOT = 1e-4, 1e-3
# Below this relative size, an unfolding parameter or a coefficient is zero.
_ROUNDING = 1e-9


class Locus(Problem):
    """`weights` select a spatial mode. Matrices are in the units that the unknowns have at the first z."""

    kind: str

    def __init__(
        self, setting: ContinuationContext, field: Field, z: np.ndarray, weights: np.ndarray
    ) -> None:
        self.setting, self.field, self.weights = setting, field, weights
        self.n = n = field.size
        self.units = setting.scale(z)
        self.bounds = [(n + axis, *setting.ranges[axis]) for axis in range(2)]

    def scale(self, x: np.ndarray) -> np.ndarray:
        return np.append(self.setting.scale(x[: self.n + 2]), np.full(len(x) - self.n - 2, 5.0))

    def matrix(self, z: np.ndarray) -> np.ndarray:
        matrix = balanced(self.field.mode_matrices(z, self.weights[None])[0], self.units)
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError
        return matrix

    def in_units(self, derivatives: np.ndarray) -> np.ndarray:
        """[unknown, unknown, z], as the derivative of a balanced matrix."""
        return derivatives * (self.units[: self.n] / self.units[: self.n, None])[:, :, None]

    def derivatives(self, z: np.ndarray) -> np.ndarray:
        derivatives = self.field.second(z)[:, : self.n]
        if self.weights.any():
            derivatives = derivatives + np.tensordot(self.weights, self.field.transport_derivatives(z), 1)
        return self.in_units(derivatives)

    @abstractmethod
    def first_guess(self, z: np.ndarray, details: dict) -> np.ndarray:
        """x from a point that was found in one parameter."""

    def row(self, sample: Sample, kind: str = "") -> Row:
        return self.setting.row(sample.x[: self.n + 2], kind=kind)

    def events(self, a: Sample, b: Sample) -> Iterator[tuple[Sample, str]]:
        """Special points within a step. Raises `Ended` after the last if the curve ends there."""
        return iter(())


class Folds(Locus):
    """The smallest singular value vanishes. For a spatial mode that is a branch point, not a fold."""

    kind = "fold"

    def first_guess(self, z: np.ndarray, details: dict) -> np.ndarray:
        self.anchor(Sample(z, z))
        return z

    def anchor(self, sample: Sample) -> None:
        # Rows of equal size, lest a slow reaction pass for the null vector.
        whole = np.hstack([balanced(self.field.first(sample.x)[1], self.units), self.matrix(sample.x)])
        sizes = np.abs(whole).max(axis=1)
        self.rows = np.where(sizes > 0, sizes, 1)

    def _vectors(self, z: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        left, value, right = null_vectors(self.matrix(z) / self.rows[:, None])
        return left / self.rows, value, right

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, jacobian = self.field.first(x)
        left, value, right = self._vectors(x)
        return np.append(rate, value), np.vstack(
            [jacobian, np.einsum("i,ijz,j->z", left, self.derivatives(x), right)]
        )

    def _tests(self, sample: Sample, like: tuple[np.ndarray, np.ndarray]) -> tuple[float, float, np.ndarray]:
        """The quadratic coefficient, ⟨left, right⟩, and the curve's normal in the plane of the parameters."""
        left, _, right = self._vectors(sample.x)
        left, right = left * np.sign((left * self.rows**2) @ like[0]), right * np.sign(right @ like[1])
        direction = right * self.units[: self.n]
        quadratic = np.einsum("i,ijz,j,z", left, self.derivatives(sample.x)[:, :, : self.n], right, direction)
        normal = left @ balanced(self.field.first(sample.x)[1], self.units)[:, self.n :]
        return quadratic, left @ right / np.linalg.norm(left), normal

    def events(self, a: Sample, b: Sample) -> Iterator[tuple[Sample, str]]:
        if self.weights.any():
            return
        like = self._vectors(a.x)[::2]
        before, after = self._tests(a, like), self._tests(b, like)
        # Where the curve touches a curve of branch points the quadratic term vanishes too, with the normal.
        if before[0] * after[0] < 0 and before[2] @ after[2] > 0:
            yield locate(self, a, b, lambda s: self._tests(s, like)[0]), "cusp"
        if before[1] * after[1] < 0 and max(abs(before[1]), abs(after[1])) > _NOISE:
            root = locate(self, a, b, lambda s: self._tests(s, like)[1])
            if abs(self._tests(root, like)[1]) < _ROOT * abs(before[1] - after[1]):
                yield root, "bogdanov-takens"


class BranchPoints(Locus):
    """f + μψ = 0, ψᵀJ = 0, ψᵀ∂f/∂n = 0, |ψ| = 1, with n across the curve. x ends in ψ and μ.

    Branch points persist only by a model's structure, such as an absent species or a symmetry. Then μ = 0.
    """

    kind = "branch"

    def first_guess(self, z: np.ndarray, details: dict) -> np.ndarray:
        self.across = np.eye(2)[details["axis"]]
        self.speed = np.abs(self.derivatives(z) * self.units).max() or 1.0
        return np.concatenate([z, null_vectors(self.matrix(z))[0], [0]])

    def anchor(self, sample: Sample) -> None:
        along = sample.tangent[self.n : self.n + 2] / self.units[self.n :]
        if along.any():
            self.across = np.array([-along[1], along[0]]) / np.linalg.norm(along)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, units = self.n, self.units
        z, psi, mu = x[: n + 2], x[n + 2 : -1], x[-1] * self.speed
        rate, jacobian = self.field.first(z)
        rate, jacobian = rate / units[:n], jacobian / units[:n, None]
        directions = np.zeros((n + 1, n + 2))
        directions[:n, :n], directions[n, n:] = np.diag(units[:n]), self.across * units[n:]
        reduced, bend = (
            directions @ jacobian.T,
            directions @ np.tensordot(psi / units[:n], self.field.second(z), 1),
        )
        matrix = np.block(
            [
                [jacobian, mu * np.eye(n), self.speed * psi[:, None]],
                [bend, reduced, np.zeros((n + 1, 1))],
                [np.zeros(n + 2), psi, 0],
            ]
        )
        return np.concatenate([rate + mu * psi, reduced @ psi, [(psi @ psi - 1) / 2]]), matrix

    def events(self, a: Sample, b: Sample) -> Iterator[tuple[Sample, str]]:
        if abs(b.x[-1]) > _ROUNDING:
            raise Ended("the branch point unfolds")
        return iter(())


class Hopfs(Locus):
    """Two eigenvalues add up to zero. Their product is ω², and both are smooth through ω = 0."""

    kind = "hopf"

    def first_guess(self, z: np.ndarray, details: dict) -> np.ndarray:
        self.square = details.get("frequency", 0.0) ** 2
        return z

    def _pair(self, matrix: np.ndarray) -> tuple[float, float]:
        """The sum and the product of the pair that is nearest to the one being followed."""
        values = np.linalg.eigvals(matrix)
        first, second = (values[index] for index in np.triu_indices(self.n, 1))
        best = (np.abs(first + second) ** 2 + np.abs(first * second - self.square)).argmin()
        return (first + second)[best].real, (first * second)[best].real

    def _square(self, sample: Sample) -> float:
        if "square" not in sample.notes:
            sample.notes["square"] = self._pair(self.matrix(sample.x))[1]
        return sample.notes["square"]

    def anchor(self, sample: Sample) -> None:
        self.square = self._square(sample)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, jacobian = self.field.first(x)
        matrix = self.matrix(x)
        total, product = self._pair(matrix)
        left, _, right = np.linalg.svd(matrix @ matrix - total * matrix + product * np.eye(self.n))
        left, right = left[:, -2:].T, right[-2:].T
        projector = right @ np.linalg.solve(left @ right, left)
        return np.append(rate, total), np.vstack(
            [jacobian, np.einsum("ji,ijz->z", projector, self.derivatives(x))]
        )

    def _lyapunov(self, sample: Sample) -> float:
        if "lyapunov" not in sample.notes:
            square, plain = self._square(sample), not self.weights.any()
            sample.notes["lyapunov"] = (
                normal_forms.lyapunov(self.field, sample.x, square**0.5, self.units)
                if plain and square > 0
                else np.nan
            )
        return sample.notes["lyapunov"]

    def row(self, sample: Sample, kind: str = "") -> Row:
        row = super().row(sample, kind)
        if kind != "bogdanov-takens":
            row.details["frequency"] = max(self._square(sample), 0) ** 0.5
        if not kind:
            row.details["lyapunov"] = self._lyapunov(sample)
        return row

    def _others(self, sample: Sample) -> np.ndarray:
        """The eigenvalues besides the pair, by falling real part."""
        values, frequency = np.linalg.eigvals(self.matrix(sample.x)), max(self._square(sample), 0) ** 0.5
        for sign in (1, -1):
            values = np.delete(values, np.abs(values - sign * 1j * frequency).argmin())
        return by_real_part(values)

    def _with_others(self, a: Sample, b: Sample) -> Iterator[tuple[Sample, str]]:
        """Where a further eigenvalue, or a further pair, is on the imaginary axis."""
        before, after = (growth(self._others(end)) if self.n > 2 else np.zeros(0) for end in (a, b))
        for index in np.flatnonzero(before * after < 0).tolist():
            root = locate(self, a, b, lambda s, index=index: self._others(s)[index].real)  # type: ignore[arg-type, misc]
            value, change = self._others(root)[index], abs(before[index] - after[index])
            if abs(value.real) < _ROOT * change and value.imag >= 0:
                yield root, "double-hopf" if value.imag > _ROOT * change else "zero-hopf"

    def events(self, a: Sample, b: Sample) -> Iterator[tuple[Sample, str]]:
        end = None
        if self._square(b) <= 0:
            end = locate(self, a, b, self._square) if self._square(a) > 0 else a
            b = between(self, a, end, 0.99) if end is not a else a
        before, after = self._lyapunov(a), self._lyapunov(b)
        if before * after < 0:
            root = locate(self, a, b, self._lyapunov)
            # The sign also changes through a pole, where a third eigenvalue is zero.
            if abs(self._lyapunov(root)) < _LYAPUNOV_ROOT * min(abs(before), abs(after)) + _ROUNDING * abs(
                before - after
            ):
                yield root, "generalized-hopf"
        if not self.weights.any():
            yield from self._with_others(a, b)
        if end is not None:
            ranks = [np.linalg.svd(self.matrix(sample.x), compute_uv=False)[-2] for sample in (a, end)]
            takens = not self.weights.any() and ranks[1] > _ROOT * ranks[0]
            yield end, "bogdanov-takens" if takens else ""
            raise Ended(TAKENS if takens else "the frequency reached zero")


class TuringOnsets(Locus):
    """The growth rate and its slope in k² vanish: A v = 0 and A w = k² D v, with A = J − k² D.

    x ends in log k², v and w. The wavenumber is continuous, as in an unbounded domain.
    """

    kind = "turing"

    def first_guess(self, z: np.ndarray, details: dict) -> np.ndarray:
        diffusion = details["square"] * balanced(self.field.transport(z)[0], self.units)
        matrix = self._kinetics(z) - diffusion
        v = null_vectors(matrix)[2]
        w = np.linalg.lstsq(np.vstack([matrix, np.abs(matrix).max() * v]), np.append(diffusion @ v, 0))[0]
        return np.concatenate([z, [np.log(details["square"])], v, w])

    def _kinetics(self, z: np.ndarray) -> np.ndarray:
        return balanced(self.field.jacobian(z) + self.field.pull, self.units)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n = self.n
        z, square, v, w = x[: n + 2], np.exp(x[n + 2]), x[n + 3 : 2 * n + 3], x[2 * n + 3 :]
        rate, jacobian = self.field.first(z)
        diffusion = square * balanced(self.field.transport(z)[0], self.units)
        moves = square * self.in_units(self.field.transport_derivatives(z)[0])
        matrix, derivatives = self._kinetics(z) - diffusion, self.derivatives(z) - moves
        system = np.block(
            [
                [jacobian, np.zeros((n, 2 * n + 1))],
                [v @ derivatives, -(diffusion @ v)[:, None], matrix, np.zeros((n, n))],
                [w @ derivatives - v @ moves, -(diffusion @ (v + w))[:, None], -diffusion, matrix],
                [np.zeros(n + 3), v, np.zeros(n)],
                [np.zeros(n + 3), w, v],
            ]
        )
        return np.concatenate(
            [rate, matrix @ v, matrix @ w - diffusion @ v, [(v @ v - 1) / 2, v @ w]]
        ), system

    def growth(self, sample: Sample) -> float:
        """Of the kinetics. Where they are unstable there is no Turing instability."""
        return np.linalg.eigvals(self.matrix(sample.x[: self.n + 2])).real.max()

    def row(self, sample: Sample, kind: str = "") -> Row:
        row = super().row(sample, kind)
        row.details["wavenumber"] = float(np.exp(sample.x[self.n + 2] / 2))
        return row

    def events(self, a: Sample, b: Sample) -> Iterator[tuple[Sample, str]]:
        if self.growth(b) > 0:
            root = locate(self, a, b, self.growth)
            values = by_real_part(np.linalg.eigvals(self.matrix(root.x[: self.n + 2])))
            yield root, "turing-hopf" if abs(values[0].imag) > abs(values[0].real) / _ROOT else ""
            raise Ended("the kinetics turn unstable")
        if abs(b.tangent[self.n + 2]) > 1e4 * np.linalg.norm(
            b.tangent[: self.n + 2] / self.scale(b.x)[: self.n + 2]
        ):
            raise Ended("the wavenumber tends to zero or to infinity")
