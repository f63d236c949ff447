"""Sets up a plugin's example device, for the test kit, the demo and `simulate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..links.settings import LinkType
from ..plugin import Plugin
from ..simulator import Simulator, reading_from
from .wire import Wire


def write_example_files(plugin: Plugin, directory: Path) -> None:
    """A file that is there already is the user's, and stays."""
    for name, text in plugin.example.files.items():
        if not (path := directory / name).exists():
            path.write_text(text, encoding="utf-8")


def example_simulator(
    plugin: Plugin, options: Mapping[str, Any], link_type: LinkType, directory: Path
) -> Simulator[Any]:
    """A simulator for `options` over the example's, whose files are in `directory`."""
    if plugin.simulator is None:
        raise TypeError(f"plugin {plugin.name} has no simulator")
    parsed = plugin.options.model_validate({**plugin.example.options, **options})
    write_example_files(plugin, directory)
    with reading_from(directory):
        return plugin.simulator(parsed, link_type)


def example_link(plugin: Plugin, wire: Wire) -> dict[str, Any]:
    """The settings of a link to `wire`, with the speed that the plugin or its example gives."""
    speeds = {"serial": ("baudrate", plugin.baudrate), "can": ("bitrate", plugin.bitrate)}
    if wire.link_type not in speeds:
        return wire.link
    key, usual = speeds[wire.link_type]
    return {**wire.link, key: plugin.example.link.get(key, usual)}
