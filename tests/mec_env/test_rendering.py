import gymnasium
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.spatial.distance import pdist

import mec_env
from mec_env.rendering import draw
from mec_env.rendering.layout import node_positions, node_spacing
from mec_env.rendering.style import pixels


def test_text_shows_the_state():
    env = gymnasium.make("EdgeCacheClusters-v0", render_mode="ansi")
    env.reset(seed=0)
    info, text = env.step(4)[4], env.render()
    load = mec_env.schedule(env.unwrapped.scenario, env.unwrapped.cache).edge_load[0, 2]
    for part in (
        "step 1 of 24",
        f"{info['objective']:#.4g}",
        f"s2 ({load:.1f})",
        "n1 <- acts",
        "(cloud)",
    ):
        assert part in text


def test_record_video_writes_a_frame_for_each_state(tmp_path):
    from moviepy import VideoFileClip

    env = gymnasium.make("EdgeCacheSmall-v0", render_mode="rgb_array", horizon=3)
    env = gymnasium.wrappers.RecordVideo(env, str(tmp_path / "video"))
    env.reset(seed=0)
    for action in (1, 2, 4):
        env.step(action)
    env.close()
    with VideoFileClip(next(tmp_path.rglob("*.mp4"))) as clip:
        frames = list(clip.iter_frames())
    assert len(frames) == 4
    assert np.abs(frames[0].astype(int) - frames[-1]).mean() > 0.5


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_the_window_opens_and_closes():
    env, before = gymnasium.make("EdgeCacheSmall-v0", render_mode="human"), pyplot.get_fignums()
    env.reset(seed=0)
    assert len(pyplot.get_fignums()) == len(before) + 1
    env.close()
    assert pyplot.get_fignums() == before


@pytest.mark.parametrize(
    "options", [{"nodes": 1}, {"topology": "radius"}, {"arrival_rate": 0}, {"arrival_rate": 9e3}]
)
def test_names_stay_text_in_any_picture(options):
    scenario = mec_env.random_scenario(0, services=2, **options)
    names = [rf"$\nope{{{node}$ [red]" for node in range(scenario.num_nodes)]
    scenario = scenario.replace(node_names=names, service_names=["$_$", "\x1b[2J"], positions=None)
    figure = draw(scenario, np.eye(*scenario.shape), "$^$")
    assert pixels(figure).shape == (800, 1200, 3)
    env = mec_env.EdgeCacheEnv(scenario=scenario, render_mode="ansi")
    env.reset()
    assert names[0] in env.render()
    assert "\x1b" not in env.render()


def test_crowded_nodes_are_moved_apart():
    positions = node_positions(mec_env.random_scenario(0, nodes=100))
    assert pdist(positions).min() > 0.9 * node_spacing(100)
