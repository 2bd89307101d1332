"""Policy gradients on fresh episodes. The score is minus the mean reward of an episode."""

from collections.abc import Callable
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp

from benchmarks.networks.task import Arrays, Task, Tree, mlp

# (state, action) -> next state and reward, for a batch of episodes
Dynamics = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


class Policy(nn.Module):
    """An action's mean or logit, its log spread, and the state's value."""

    @nn.compact
    def __call__(self, state: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        value = mlp(state, [32, 32, 1], nn.tanh)[..., 0]
        hidden = nn.tanh(mlp(state, [32, 32], nn.tanh))
        # Small, as is customary, so that the first policy is near uniform.
        head = nn.Dense(1, kernel_init=nn.initializers.orthogonal(0.01))
        return head(hidden)[..., 0], self.param("spread", nn.initializers.zeros, ()), value


def _actor_critic(
    start: Callable[[jax.Array, int], jax.Array],
    dynamics: Dynamics,
    is_discrete: bool,
    horizon: int,
    steps: int,
) -> Task:
    def episodes(params: Tree, count: int, key: jax.Array) -> Arrays:
        def advance(state: jax.Array, key: jax.Array) -> tuple[jax.Array, Arrays]:
            centre, spread, _ = Policy().apply(params, state)
            if is_discrete:
                action = jnp.float32(jax.random.bernoulli(key, nn.sigmoid(centre)))
            else:
                action = centre + jnp.exp(spread) * jax.random.normal(key, centre.shape)
            following, reward = dynamics(state, action)
            return following, (state, action, reward)

        keys = jax.random.split(key, horizon + 1)
        return jax.lax.scan(advance, start(keys[0], count), keys[1:])[1]

    def loss(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        frozen = jax.lax.stop_gradient(params)
        states, actions, rewards = episodes(frozen, len(batch[0]), key)
        returns = jax.lax.scan(
            lambda later, r: (0.03 * r + 0.97 * later,) * 2,
            rewards[-1],
            rewards,
            reverse=True,
        )[1]
        centre, spread, value = Policy().apply(params, states)
        if is_discrete:
            log_prob = actions * centre - nn.softplus(centre)
        else:
            log_prob = -(((actions - centre) * jnp.exp(-spread)) ** 2) / 2 - spread
        advantage = jax.nn.standardize(jax.lax.stop_gradient(returns - value), axis=(0, 1))
        return jnp.mean((value - returns) ** 2 / 2 - log_prob * advantage)

    def score(params: Tree, batch: Arrays, key: jax.Array) -> jax.Array:
        return -episodes(params, len(batch[0]), key)[2].sum(0).mean()

    def init(key: jax.Array) -> Tree:
        return Policy().init(key, start(key, 1))

    return Task(init, loss, (jnp.zeros(16),), (jnp.zeros(500),), 16, steps, score=score)


def cart_pole(data: Path) -> Task:
    """Barto, Sutton and Anderson's task, with a reward that also prefers the centre."""

    def start(key: jax.Array, count: int) -> jax.Array:
        return jax.random.uniform(key, (count, 4), minval=-0.1, maxval=0.1)

    def dynamics(state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
        place, speed, angle, spin = state.T
        push = (20 * action - 10 + 0.05 * spin**2 * jnp.sin(angle)) / 1.1
        turning = 9.8 * jnp.sin(angle) - jnp.cos(angle) * push
        turning /= 2 / 3 - jnp.cos(angle) ** 2 / 22
        change = jnp.stack([speed, push - turning * jnp.cos(angle) / 22, spin, turning], 1)
        is_up = (abs(place) < 2.4) & (abs(angle) < 0.21)
        return state + 0.02 * is_up[:, None] * change, is_up * (1 - abs(place) / 2.4)

    return _actor_critic(start, dynamics, is_discrete=True, horizon=200, steps=40)


def pendulum(data: Path) -> Task:
    """Swinging up with a limited torque. A state is a cosine, a sine and a scaled spin."""

    def state_of(angle: jax.Array, spin: jax.Array) -> jax.Array:
        return jnp.stack([jnp.cos(angle), jnp.sin(angle), spin / 4], 1)

    def start(key: jax.Array, count: int) -> jax.Array:
        angle, spin = jax.random.uniform(key, (2, count), minval=-1)
        return state_of(jnp.pi * angle, spin)

    def dynamics(state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
        angle, torque = jnp.arctan2(state[:, 1], state[:, 0]), 3 * jnp.clip(action, -1, 1)
        spin = jnp.clip(4 * state[:, 2] + 0.75 * state[:, 1] + 0.15 * torque, -8, 8)
        return state_of(angle + 0.05 * spin, spin), -(angle**2 + 0.1 * spin**2) / 5

    return _actor_critic(start, dynamics, is_discrete=False, horizon=100, steps=600)
