"""The campaign's checks can fail: each catches a gateway that was broken on purpose."""

import asyncio
from contextlib import asynccontextmanager

from faults.campaign import campaign
from faults.resources import at_rest, cpu_without_links, leaks
from faults.saboteur import BEGIN
from faults.site import running_site
from faults.specimens import LineSpec, storage
from tagbridge.plugins.sdk.testing import until

# The vice, the kind of complaint that it must earn, and what that must mention.
CATCHES = [
    ("stays_good", "stale", "OPC UA read"),
    ("stays_good", "stale", "subscription"),
    ("stays_good", "stale", "still Good"),
    ("swaps_tags", "wrong", "OPC UA read"),
    ("swaps_tags", "wrong", "subscription"),
    ("swaps_tags", "wrong", "Modbus"),
    ("bends_a_constant", "wrong", "battery.voltage"),
    ("gives_up", "no recovery", "power_cycle"),
    ("gives_up", "starved", "battery.power"),
    ("sends_twice", "sent twice", "arrived 2 times"),
    ("only_says_yes", "falsely confirmed", "arrived 0 times"),
    ("denies_sending", "sent though denied", "BadNoCommunication"),
    ("sends_late", "sent unasked", "holding"),
    ("blames_the_value", "odd answer", "schedule"),
]


@asynccontextmanager
async def site_with(folder, vices):
    lines = {vice: LineSpec("tcp", {vice: storage(85)}) for vice in vices}
    async with running_site(folder, lines, "faults.saboteur") as site:
        yield site


async def sabotage(site):
    site.process.child.send_signal(BEGIN)
    await site.process.says("sabotaged")


async def test_the_observer_catches_each_broken_promise(tmp_path):
    vices = {"honest", *(vice for vice, _, _ in CATCHES)}
    async with site_with(tmp_path, vices) as site, campaign(site, seed=1, longest=0.5) as running:
        observer = running.observer

        def missed():
            return [
                (vice, kind, words)
                for vice, kind, words in CATCHES
                if not any(c[:2] == (vice, kind) and words in c[2] for c in observer.complaints)
            ]

        assert not observer.complaints
        await sabotage(site)
        await asyncio.gather(
            running.strike("honest", "silence", "power_cycle"),
            running.strike("stays_good", "silence"),
            running.strike("gives_up", "power_cycle", limit=1),
        )
        await observer.expect_fresh(observer.truths["gives_up.battery.power"], limit=0.5)
        await until(lambda: not missed(), 60, missed)
    assert not [complaint for complaint in observer.complaints if complaint[0] == "honest"]


async def test_the_soak_sees_leaks_tracebacks_and_spinning(tmp_path):
    async with site_with(tmp_path, ["leaks", "crashes", "spins"]) as site:
        await site.process.says("(?s)(is online.*){3}")
        before = await at_rest(site)
        assert not site.logged_faults()
        await sabotage(site)
        grown = [leak.split()[0] for leak in leaks([before, await at_rest(site)])]
        assert grown == ["megabytes", "tasks", "descriptors"]
        await until(lambda: "TypeError" in "".join(site.logged_faults()))
        idle, spinning = [share async for _, share in cpu_without_links(site, seconds=1)]
        assert spinning > 2 * idle
