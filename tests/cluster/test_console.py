"""The console of a cluster's member, in Chromium."""

import re

from playwright.sync_api import expect

from tests.console.conftest import browser, visit  # noqa: F401
from tests.service.samples import EDGES, edge
from tests.support.cluster import Cluster


def cells(page, table):
    rows = page.locator(f"#{table} tbody tr")
    return rows.evaluate_all("rows => rows.map(row => [...row.cells].map(c => c.textContent))")


def test_members_and_shards_are_shown_and_a_query_outlives_its_owner(real_kafka, tmp_path, visit):  # noqa: F811
    with Cluster(real_kafka, tmp_path, "--session-seconds", "4", shards=2) as cluster:
        cluster.add(2)
        owner = cluster.owner(cluster.shard_of("q"))
        (other,) = (member for member in cluster.members if member is not owner)
        other.register("q", EDGES)
        other.send(edge("ann", "z"))
        page = visit(other, "queries/q")
        expect(page.locator("#rows tr")).to_contain_text(["ann"])
        page.click("#cluster-link")
        expect(page.locator("#shards .badge")).to_have_text(["running"] * 2)
        owners = [cluster.owner(shard).url for shard in range(2)]
        members = cells(page, "members")
        assert sorted(row[:4] for row in members) == sorted(
            [url, "yes", str(shard), "default"] for shard, url in enumerate(owners)
        )
        assert all(re.fullmatch(r"[\d.]+ (B|.iB)", row[4]) for row in members)
        shards = cells(page, "shards")
        assert [row[:2] for row in shards] == [["0", owners[0]], ["1", owners[1]]]
        assert all(row[3].isdecimal() for row in shards)

        page.click("a[href='#/queries/q']")
        expect(page.locator("#rows tr")).to_contain_text(["ann"])
        cluster.forget(owner).kill()
        # The list of queries now waits for the lost shard. The cluster's figures must not.
        expect(page.locator("#cluster-alert")).to_have_text("1 unreachable")
        other.send(edge("bob", "z"))
        expect(page.locator("#rows tr")).to_contain_text(["bob", "ann"])
        page.click("#cluster-link")
        expect(page.locator("#members tbody tr")).to_have_text([re.compile(f"{other.url}yes0, 1")])
        expect(page.locator("#cluster-alert")).to_be_hidden()
