"""Models of any size, for the benchmark's scaling checks."""

import numpy as np

import stc_hep as stc


def many_channels(count):
    """Channels of five bins, each with two normalisations, a shape and MC statistics of its own."""
    rng, builder = np.random.default_rng(1), stc.ModelBuilder()
    for number in range(count):
        name = f"c{number}"
        builder.add_signal("signal", rng.uniform(1, 5, 5) / np.sqrt(count), channel=name)
        backgrounds = rng.uniform(10, 50, (2, 5))
        for process, values in zip("ab", backgrounds, strict=True):
            builder.add_background(process, stc.Template(values, 0.1 * values), channel=name)
            builder.add_lognormal(f"{process}_{name}", 1.1, processes=process, channels=name)
        tilt = backgrounds[0] * np.linspace(-0.1, 0.1, 5)
        up, down = backgrounds[0] + tilt, backgrounds[0] - tilt
        builder.add_shape(f"tilt_{name}", process="a", channel=name, up=up, down=down)
        builder.add_data(rng.poisson(backgrounds.sum(axis=0)), channel=name)
    return builder.add_lognormal("lumi", 1.02).add_mc_stats().build()


def large_model(bins=2000):
    """Ten channels with these bins in all, 20 processes, 300 nuisances and MC statistics."""
    rng, builder = np.random.default_rng(1), stc.ModelBuilder(poi="r")
    x = np.linspace(0, 1, bins // 10)
    for channel in (f"c{number}" for number in range(10)):
        total = 0
        for number in range(20):
            process = f"p{number}"
            if number:
                values = rng.uniform(5, 50) * np.exp(-x * rng.uniform(1, 6))
                total = total + values
            else:
                values = 2 * np.exp(-(((x - 0.6) / 0.1) ** 2)) + 1e-3
            add = builder.add_background if number else builder.add_signal
            add(process, stc.Template(values, values * rng.uniform(0.05, 2)), channel=channel)
            for shape in np.flatnonzero(rng.random(100) < 0.5):
                change = 0.02 * rng.normal() * np.cos(rng.uniform(1, 9) * x + rng.uniform(0, 6))
                up, down = values * (1 + change), values * (1 - 0.8 * change)
                builder.add_shape(
                    f"shape{shape}", process=process, channel=channel, up=up, down=down
                )
        builder.add_data(rng.poisson(total), channel=channel)
    for number in range(200):
        processes = [f"p{i}" for i in rng.choice(20, 4, replace=False)]
        builder.add_lognormal(f"norm{number}", rng.uniform(1.005, 1.05), processes=processes)
    return builder.add_mc_stats(10).build()
