"""One colour per meaning, everywhere. They follow Okabe and Ito's set for colour-blind readers, on white or black."""

import numpy as np

LEARNED = "#1f86d0"
REFERENCE = "#e07000"
PINNED = "#00a37a"
EARLIER = "#9aa0a6"  # samples for earlier values of the parameters
ADVERSARY = "#cc5fa0"
ABSORBING = "#e0442e"
NEUTRAL = "#7d858d"  # reflecting walls and arrows
EXITS = (LEARNED, ADVERSARY, PINNED, "#56b4e9", NEUTRAL)

# Colours for an image, from its lowest value to its highest, with opacity. A signed one is clear at zero.
AMOUNTS = ("#440154ff", "#3b528bff", "#21918cff", "#5ec962ff", "#fde725ff")  # five stops of Viridis
DIFFERENCES = (f"{REFERENCE}ff", f"{REFERENCE}00", f"{LEARNED}00", f"{LEARNED}ff")
TEST_FUNCTION = (f"{PINNED}b0", f"{PINNED}00", f"{ADVERSARY}00", f"{ADVERSARY}b0")
SHADES = 128


def shades(stops: tuple[str, ...]) -> list[str]:
    """Many colours that pass through the stops. Four stops are two ramps, which meet in the middle."""
    if len(stops) == 4:
        return _ramp(stops[:2], SHADES // 2) + _ramp(stops[2:], SHADES // 2)
    return _ramp(stops, SHADES)


def _ramp(stops: tuple[str, ...], count: int) -> list[str]:
    channels = np.array([list(bytes.fromhex(stop[1:])) for stop in stops])
    places = np.linspace(0, len(stops) - 1, count)
    blended = np.stack([np.interp(places, range(len(stops)), channel) for channel in channels.T], 1)
    return ["#" + bytes(colour).hex() for colour in blended.round().astype(np.uint8)]
