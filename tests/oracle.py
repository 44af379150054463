"""Condition one joint Gaussian, in NumPy and SciPy. This shares no code with jaxfuse.

Every variable is written as `constant + weights @ white noise + loadings @ diffuse states`.
A problem is a dict of NumPy arrays: the arguments of `from_covariances` and of `Record`.
"""

from types import SimpleNamespace

import numpy as np
import scipy.linalg


def _root(cov):
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.where(values > 1e-15 * values.max(), values, 0))


def _step(A, Q, dt):
    """The transition and its noise, by Van Loan's exponential over many short steps."""
    pieces = max(1, int(np.ceil(2 * np.abs(A).sum(0).max() * dt)))
    n = len(A)
    block = scipy.linalg.expm(np.block([[A, Q], [np.zeros((n, n)), -A.T]]) * dt / pieces)
    short, noise = block[:n, :n], block[:n, n:] @ block[:n, :n].T
    F, W = np.eye(n), np.zeros((n, n))
    for _ in range(pieces):
        F, W = short @ F, short @ W @ short.T + noise
    return F, W


class Oracle:
    def __init__(self, problem, at=()):
        self.p = p = problem
        self.continuous = "times" in p
        self.values = p["values"]
        (N, m), n = self.values.shape, p["A"].shape[-1]
        self.n, self.m, self.kinds = n, m, np.broadcast_to(p.get("kind", "sample"), m)
        times = np.asarray(p["times"], float) if self.continuous else np.arange(N)
        extra = at if self.continuous else np.arange(N, max(at, default=0) + 1)
        order = np.argsort(np.concatenate([times, extra]), kind="stable")
        self.nodes = np.concatenate([times, extra])[order]
        places = np.argsort(order)
        self.rows, self.at = places[:N], places[N:] if self.continuous else np.asarray(at, int)
        self.entry = np.maximum.accumulate(np.where(order < N, order, 0))
        self.times = times

        self.diffuse = np.flatnonzero(p.get("diffuse", np.zeros(n, bool)))
        self.width = 1 + len(self.diffuse) + (len(order) + 1) * (n + 3 * m)
        self.taken = 1 + len(self.diffuse)
        self._walk()
        self._read()

    def noise(self, cov):
        out = np.zeros((len(cov), self.width))
        out[:, self.taken : self.taken + len(cov)] = _root(cov)
        self.taken += len(cov)
        return out

    def constant(self, vector):
        return np.outer(vector, np.eye(1, self.width))

    def get(self, name, k):
        n, m, inputs = self.n, self.m, self.p["inputs"].shape[1] if "inputs" in self.p else 0
        shapes = {"S": (n, m), "Bu": (n, inputs), "Du": (m, inputs)}
        shapes |= {"state_offset": (n,), "output_offset": (m,)}
        value = self.p.get(name, np.zeros(shapes.get(name, ())))
        return value[k] if value.ndim > len(shapes.get(name, "ab")) else value

    def input(self, node):
        """The input at a node, and its slope from there on."""
        k, u = self.entry[node], self.p.get("inputs", np.zeros((len(self.values), 0)))
        slope = 0 * u[k]
        if self.p.get("hold") == "linear" and k + 1 < len(u) and self.times[k + 1] > self.times[k]:
            slope = (u[k + 1] - u[k]) / (self.times[k + 1] - self.times[k])
        return u[k] + slope * (self.nodes[node] - self.times[k]), slope

    def _prior(self):
        n, keep = self.n, np.setdiff1d(np.arange(self.n), self.diffuse)
        mean, cov = (
            self.p.get("mean", np.zeros(n)).copy(),
            self.p.get("cov", np.zeros((n, n))).copy(),
        )
        if "cov" not in self.p and len(keep):
            block = np.ix_(keep, keep)
            A, Q, c = self.get("A", 0)[block], self.get("Q", 0)[block], self.get("state_offset", 0)
            if self.continuous:
                cov[block] = scipy.linalg.solve_continuous_lyapunov(A, -Q)
            else:
                cov[block] = scipy.linalg.solve_discrete_lyapunov(A, Q)
            mean[keep] = np.linalg.solve(-A if self.continuous else np.eye(len(A)) - A, c[keep])
        x = self.constant(mean) + self.noise(cov)
        x[self.diffuse, 1 + np.arange(len(self.diffuse))] = 1
        return x

    def _walk(self):
        n, m = self.n, self.m
        x, y = self._prior(), np.zeros((m, self.width))
        self.x, self.y, self.signal, self.sampled = [], [], [], []
        for node, k in enumerate(self.entry):
            A, Q, C, R, S = (self.get(name, k) for name in "AQCRS")
            u, slope = self.input(node)
            gain = np.vstack([self.get("Bu", k), self.get("Du", k)])
            drive = gain @ u + np.r_[self.get("state_offset", k), self.get("output_offset", k)]
            joint = np.block([[Q, S], [S.T, R]])
            self.x.append(x)
            self.y.append(y)
            self.signal.append(C @ x + self.constant(drive[n:]))
            if not self.continuous:
                noise = self.noise(joint)
                self.sampled.append(self.signal[-1] + noise[n:])
                x = A @ x + self.constant(drive[:n]) + noise[:n]
                continue
            self.sampled.append(self.signal[-1] + self.noise(R))
            if node + 1 < len(self.nodes):
                big = np.zeros((n + m + 2,) * 2)  # x, y, the constant one, and time
                big[: n + m, :n], big[-1, -2] = np.vstack([A, C]), 1
                big[: n + m, -2], big[: n + m, -1] = drive, gain @ slope
                F, W = _step(big, np.pad(joint, (0, 2)), self.nodes[node + 1] - self.nodes[node])
                both = F[:-2, :-2] @ np.vstack([x, y]) + self.constant(F[:-2, -2])
                both = both + self.noise(W[:-2, :-2])
                x, y = both[:n], both[n:]

    def _read(self):
        """Each reading as (variable, value, first row it involves, last row, channel)."""
        error = np.broadcast_to(self.p.get("error", 0.0), self.values.shape)
        reset = np.broadcast_to(self.p.get("reset", False), self.values.shape)
        self.readings, self.anchors, last = [], {}, {}
        for k, node in enumerate(self.rows):
            errors = self.noise(np.eye(self.m)) * error[k][:, None]
            for j, kind in enumerate(self.kinds):
                value = self.values[k, j]
                if reset[k, j]:
                    last.pop(j, None)
                if np.isnan(value):
                    continue
                if kind == "sample":
                    self.readings.append((self.sampled[node][j] + errors[j], value, k, k, j))
                elif kind == "increment":
                    rise = self.y[node][j] - self.y[self.rows[k - 1]][j]
                    self.readings.append((rise + errors[j], value, k - 1, k, j))
                else:
                    meter = self.y[node][j] + errors[j]
                    if j in last:
                        before, earlier, row = last[j]
                        self.readings.append((meter - before, value - earlier, row, k, j))
                    last[j] = meter, value, k
                    self.anchors.setdefault(j, []).append((node, meter, value))

    def condition(self, target, keep=lambda first, last, channel: True):
        """The mean and covariance of `target`, and the log-likelihood, given the readings kept."""
        kept = [reading for reading in self.readings if keep(*reading[2:])]
        q = 1 + len(self.diffuse)
        Y = np.array([reading[0] for reading in kept]).reshape(len(kept), self.width)
        residual = np.array([reading[1] for reading in kept]) - Y[:, 0]
        # Y's noise weights are T' basis', so the part of the noise that is read is a projection.
        basis, T = np.linalg.qr(Y[:, q:].T)
        white = np.linalg.solve(T.T, np.column_stack([residual, Y[:, 1:q]]))
        information = white[:, 1:].T @ white[:, 1:]
        if q > 1 and np.linalg.matrix_rank(information, rtol=1e-11) < q - 1:
            return None
        span, root = np.linalg.qr(white[:, 1:])  # Solving with `information` would lose its digits.
        delta = np.linalg.solve(root, span.T @ white[:, 0])
        left = white[:, 0] - white[:, 1:] @ delta
        seen = target[:, q:] @ basis
        unseen, Z = target[:, q:] - seen @ basis.T, target[:, 1:q] - seen @ white[:, 1:]
        spread = np.linalg.solve(root.T, Z.T)
        log_likelihood = -np.log(np.abs(np.diag(T))).sum() - 0.5 * (
            len(kept) * np.log(2 * np.pi) + left @ left + np.linalg.slogdet(information)[1]
        )
        return SimpleNamespace(
            mean=target[:, 0] + target[:, 1:q] @ delta + seen @ left,
            cov=unseen @ unseen.T + spread.T @ spread,
            log_likelihood=log_likelihood,
        )

    def _each(self, targets):
        results = [self.condition(target) for target in targets]
        mean, cov = np.array([r.mean for r in results]), np.array([r.cov for r in results])
        return SimpleNamespace(mean=mean, cov=cov, log_likelihood=results[0].log_likelihood)

    @property
    def wanted(self):
        return self.at if len(self.at) else self.rows

    def smooth(self):
        return self._each([self.x[node] for node in self.wanted])

    def path(self):
        """All rows jointly."""
        return self.condition(np.vstack([self.x[node] for node in self.rows]))

    def side(self, which, k):
        """One filter's estimate at row k, or None while a diffuse state is not pinned down."""
        later = {"forward": None, "predicted": None}.get(which, True)

        def keep(first, last, _):
            past = (
                last < k if which == "predicted" or (later and not self.continuous) else last <= k
            )
            future = first >= k and not past
            return {"backward": future, "fused": past or future}.get(which, past)

        return self.condition(self.x[self.rows[k]], keep)

    def impute(self):
        targets = []
        for before, node in zip([self.rows[0], *self.wanted], self.wanted, strict=False):
            target = self.signal[node].copy()
            for j, kind in enumerate(self.kinds):
                if kind == "increment":
                    target[j] = self.y[node][j] - self.y[before][j]
                elif kind == "total":
                    anchors = self.anchors[j]
                    _, meter, value = [anchors[0], *(a for a in anchors if a[0] <= node)][-1]
                    target[j] = self.y[node][j] - meter + self.constant([value])[0]
            targets.append(target)
        return self._each(targets)
