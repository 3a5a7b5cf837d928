"""PSεBAI⁺ one event at a time, as the paper prints it, with the corrections in docs/paper.md.

It shares no code with the engine. Rewards must already be on the paper's scale.
"""

from math import inf, log, sqrt

import numpy as np

C3 = sum(n**-3 for n in range(1, 200_000))


class Stop(Exception):
    pass


class Oracle:
    def __init__(self, X, weights, N, L_min, L_max, epsilon, delta, gamma, published, grid):
        self.X, self.K, self.N, self.L = X, len(X), N, L_max
        self.epsilon, self.delta, self.gamma = epsilon, delta, gamma
        self.published, self.grid = published, grid
        self.A_inverse = np.linalg.inv(
            sum(p * np.outer(x, x) for p, x in zip(weights, X, strict=True))
        )
        self.d = max(x @ self.A_inverse @ x for x in X)
        e = min(epsilon, 1) if published else epsilon
        self.tau = 38400 * log(80) * N * L_max / e**2 * log(N**2 * self.K * L_max / (delta * e**2))
        self.w = L_min // (3 * gamma)
        self.w += self.w % 2
        u = self.d / self.w * log(2 / (gamma * delta / (4 * self.tau**2 * self.K)))
        self.b = u + sqrt(u**2 + u) if published else 8 * u / 3 + sqrt((8 * u / 3) ** 2 + 24 * u)
        self.t, self.total = 0, np.zeros(X.shape[1])
        self.alarms, self.result, self.too_many = [], None, False

    def run(self, arms, rewards):
        self.events, self.length = zip(arms.tolist(), rewards.tolist(), strict=True), len(arms)
        try:
            self.psebai()
            while True:
                self.sample()
        except (Stop, StopIteration):
            return self

    def sample(self):
        """Pull an arm, and let NεBAI look at it."""
        arm, reward = next(self.events)
        score = self.A_inverse @ self.X[arm] * reward
        self.t += 1
        self.total = self.total + score
        t, K, d = self.t, self.K, self.d
        if t % self.grid == 0 and t >= 3 * d * log(6 * d * K * C3 / self.delta):
            term = log(4 * K * C3 * t**3 / self.delta)
            rho = sqrt(8 * self.L / t * term) + 5 * sqrt(d / t * term)
            means = self.X @ self.total / t
            if max(means) - rho + self.epsilon >= sorted(means)[-2] + rho:
                self.result = ("naive", int(np.argmax(means)), t)
                raise Stop
        return score

    def lcd(self, first, second):
        difference = (second - first).T @ np.ones(len(first)) / len(first)
        return max(abs(self.X @ difference)) > self.b

    def lca(self, identities):
        samples = np.array(
            [self.sample() for _ in range(self.w if self.published else self.w // 2)]
        )
        for j in identities:
            if not self.lcd(samples, identities[j]):
                identities[j] = samples
                return j
        identities[len(identities)] = samples
        return len(identities) - 1

    def psebai(self):
        w, gamma, identities = self.w, self.gamma, {}
        j = self.lca(identities)
        t_CA, t_CD, held = self.t, inf, None
        CD, n_CD = np.zeros((self.length, self.X.shape[1])), 0  # A list, with room made in advance.
        self.explored = []  # Time, regime and score of each exploration sample.
        self.T, self.sums = np.zeros(self.N), np.zeros((self.N, self.X.shape[1]))
        while self.t <= self.tau:
            score = self.sample()
            if (self.t - t_CA) % gamma != 0:
                self.explored.append((self.t, j, score))
                self.T[j] += 1
                self.sums[j] += score
            else:
                CD[n_CD], n_CD = score, n_CD + 1
                if n_CD >= w and self.lcd(CD[n_CD - w : n_CD - w // 2], CD[n_CD - w // 2 : n_CD]):
                    alarm, n_CD, t_CD = self.t, 0, inf
                    while self.explored[-1][0] > alarm - w * gamma // 2:
                        _, regime, dropped = self.explored.pop()
                        self.T[regime] -= 1
                        self.sums[regime] -= dropped
                    j = self.lca(identities)
                    t_CA = self.t
                    if j == self.N:
                        self.too_many = True
                        return
                    self.alarms.append((alarm, j))
            if t_CD == inf and self.t % self.grid == 0 and (arm := self.condition()) is not None:
                held, t_CD = arm, n_CD
            elif t_CD == n_CD - w // 2:
                self.result = ("psebai", held, self.t)
                raise Stop

    def condition(self):
        T, K, N, L, d = self.T.sum(), self.K, self.N, self.L, self.d
        if T == 0:
            return None
        v, m, dd = (log(2 / (self.delta / (15 * n * T**3))) for n in (K, K * N, N))
        if 2 * L / 9 * dd > T:
            return None
        p = self.T / T
        theta = [self.sums[j] / max(self.T[j], 1) for j in range(N)]
        phi = [min(4 * max(p[j], 25 / 4 * L / T * dd), 1 / 4) for j in range(N)]

        def tight(n, term):
            return d / n * term + sqrt((d / n * term) ** 2 + 4 * d / n * term)

        if self.published:
            u = L / T * dd
            beta = [min(1, u / 3 + sqrt(u**2 / 9 + 2 * phi[j] * u)) for j in range(N)]
            scarce = [self.T[j] < d / 4 * m for j in range(N)]
            xi = sum(
                beta[j] * (4 if scarce[j] else min(4, 2 * tight(self.T[j], m))) for j in range(N)
            )
            base = 2 * tight(T, v) + xi
        else:
            beta = [min(5 / 2 * sqrt(2 * phi[j] * L / T * dd), 1) for j in range(N)]
            base = 2 * (5 * sqrt(d / T * v) + 25 * sqrt(2) * N * L / T * m)
        best = int(np.argmax(self.X @ sum(p[j] * theta[j] for j in range(N))))
        for other in set(range(K)) - {best}:
            gaps = [(self.X[best] - self.X[other]) @ theta[j] for j in range(N)]
            zeta = -np.dot(beta, gaps) / sum(beta)
            rho = base + sum(beta[j] * abs(min(max(gaps[j], -2), 2) + zeta) for j in range(N))
            if np.dot(p, gaps) - rho < -self.epsilon:
                return None
        return best
