"""`mec-env render`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from baselines.cli import common
from baselines.episodes import actor_of, environment_for
from baselines.evaluation.instances import held_out
from baselines.policies.catalogue import is_scored_alone
from baselines.policies.models import as_trained
from baselines.policies.pipeline import Pipeline
from baselines.policies.players import PlanPlayer, make_policy
from baselines.policies.solving import solve
from mec_env import DEFAULT_ID, Scenario
from mec_env.checks import choice, integer


def command(
    out: Annotated[
        Path, Option(help="A .png, .svg or .pdf of the solution, or a .gif of an episode.")
    ],
    file: Annotated[
        Path | None, Argument(help="A scenario file. [default: an instance of --env]")
    ] = None,
    policy: Annotated[str, Option(help=common.POLICY_HELP)] = "ice",
    env: common.Env = None,
    pairs: common.Set = None,
    seed: common.Seed = 0,
    frames: Annotated[
        int, Option(help="The most frames of a GIF; longer episodes skip steps.")
    ] = 50,
    force: common.Force = False,
) -> None:
    """Draw a policy's solution, or animate its episode. Of a trace, the test span is played."""
    from mec_env.rendering import PICTURE_TYPES, draw, save_figure, save_gif

    kind = choice("picture type", out.suffix.lower(), (*PICTURE_TYPES, ".gif"))
    common.check_output(out, force)
    scenario = held_out(
        env or DEFAULT_ID, common.environment_options(pairs, file, env), "test", 1, seed
    )[0]
    title, entrant = common.entrant_of(policy)
    if kind == ".gif":
        with common.progress_bars() as report:
            save_gif(_episode(entrant, scenario, seed, integer("frames", frames, 2), report), out)
    else:
        solution = solve(entrant, scenario, seed)
        last = ", last slot" * bool(scenario.num_slots) + ", online" * scenario.online
        save_figure(draw(solution.schedule.scenario, solution.cache, title + last), out)
    print(f"Wrote {out}")


def _episode(
    entrant: Any, scenario: Scenario, seed: int, most: int, report: Callable[..., None]
) -> list[Any]:
    agent, named = entrant.policy, isinstance(entrant.policy, str)
    if named and is_scored_alone(agent):
        scenario = scenario.replace(links="none")
    if isinstance(agent, Pipeline):  # its wrappers are not ours to draw, so replay its placements
        caches = solve(agent, scenario, seed).caches
        envs = environment_for([scenario], render_mode="rgb_array")
        agent = PlanPlayer(envs, seed, lambda *_: (caches, 0))
    else:
        agent, rules = as_trained(agent, scenario.num_services, scenario.online)
        envs = environment_for([scenario], render_mode="rgb_array", **rules | entrant.options)
    actor = actor_of(make_policy(agent, envs, seed) if named else agent, envs)
    observations, horizon = envs.reset(seed=seed)[0], envs.envs[0].horizon
    shown = set(np.linspace(0, horizon, most).round().astype(int).tolist())
    frames = [envs.render()[0]]
    for time in range(1, horizon + 1):
        observations = envs.step(actor(observations, envs.action_masks()))[0]
        if time in shown:
            frames.append(envs.render()[0])
            report("drawing", len(frames), len(shown))
    return frames
