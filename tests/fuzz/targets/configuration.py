"""A configuration file, through all that `tagbridge check` and `tagbridge tags` do."""

from contextlib import contextmanager

import yaml

from tagbridge.plugins.sdk.testing.examples import write_example_files
from tagbridge.server.config.schema import json_schema

from .. import Target
from ..harness import ODD_NUMBERS, PLUGINS, checked_site, configuration

SERVERS = """\
version: 1
state_dir: state
opcua: {listen: "[::1]:4840", security: [sign], anonymous: viewer, names: [gw.example]}
modbus:
  writers: [192.0.2.0/28]
  units: [{unit: 9, registers: [{tag: a.comm.online, address: 7, type: bool, bit: 1}]}]
web: {require_login: true}
history: {tags: ["a.*"], max_age_days: 1.5}
links: {l: {type: tcp, host: 127.0.0.1, port: 502}}
devices:
  a: &a {plugin: generic_modbus, link: l, options: {table: tags.csv}, writable: ["dc.*"]}
  b: {<<: *a, timeout: 0.5, options: {table: tags.csv, unit: 2}}
"""
SYNTAX = ["&a ", "*a", "<<: ", "!!str ", "? ", "[]", "{}", "~", '""', '"\\0"', '"\\ud800"', "true"]


@contextmanager
def target(folder):
    path = folder / "site.yaml"
    for plugin in PLUGINS.plugins.values():
        write_example_files(plugin, folder)

    def feed(data):
        path.write_bytes(data)
        return checked_site(path)

    seeds = [SERVERS, *(yaml.safe_dump(configuration(name)) for name in PLUGINS.plugins)]
    models = json_schema(PLUGINS.plugins.values())["$defs"].values()
    keys = {key for model in models for key in model.get("properties", ())}
    keys.update(key for plugin in PLUGINS.plugins.values() for key in plugin.options.model_fields)
    words = [*SYNTAX, *ODD_NUMBERS, *(f"{key}: " for key in sorted(keys))]
    yield Target([*map(str.encode, seeds), b"\xff\xfe" + SERVERS.encode("utf-16-le")], feed, words)
