"""The dashboard in a real browser, on a real cluster."""

import re

import pytest
from planaria.runtime.text import format_size
from playwright.sync_api import expect
from support.harness import KIB, MIB, noise, running, until

TOPOLOGY = """
nodes:
  paris-1: {domain: paris/rack-1, disk: 64MiB}
  paris-2: {domain: paris/rack-2, disk: 64MiB}
  paris-3: {domain: paris/rack-2, disk: 64MiB}
  lyon-1: {domain: lyon, disk: 64MiB}
  lyon-2: {domain: lyon, disk: 64MiB}
  lyon-3: {domain: lyon, disk: 64MiB}
  milan-1: {domain: milan, disk: 64MiB}
  "--wipe <i>2": {domain: milan, disk: 64MiB}
"""

# The lowest contrast between any text and what lies behind it, as WCAG 2 defines it.
WORST_CONTRAST = """() => {
  const canvas = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const paint = (colour) => { canvas.fillStyle = colour; canvas.fillRect(0, 0, 1, 1); };
  const luminance = () => [...canvas.getImageData(0, 0, 1, 1).data].slice(0, 3)
    .map((v) => (v /= 255) <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4)
    .reduce((sum, v, i) => sum + v * [0.2126, 0.7152, 0.0722][i], 0.05);
  const paintBackground = (element) => {
    if (element.parentElement) paintBackground(element.parentElement);
    paint(getComputedStyle(element).backgroundColor);
  };
  return [...document.querySelectorAll("#page *")]
    .filter((element) => element.checkVisibility() && [...element.childNodes].some((node) => node.data?.trim()))
    .map((element) => {
      paintBackground(element);
      const back = luminance();
      paint(getComputedStyle(element)[element instanceof SVGElement ? "fill" : "color"]);
      return [Math.max(back / luminance(), luminance() / back), element.textContent, back];
    })
    .sort((a, b) => a[0] - b[0])[0];
}"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running(tmp_path_factory.mktemp("home"), topology=TOPOLOGY, paused=True) as cluster:
        cluster.client.delete_bucket("default")
        cluster.client.create_bucket("default", "3+3")
        yield cluster


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def upload(page, name, data):
    with page.expect_file_chooser() as chooser:
        press(page, "Upload files")
    chooser.value.set_files({"name": name, "mimeType": "text/html", "buffer": data})


def downloaded(page, start):
    with page.expect_download() as download:
        start()
    return download.value.path().read_bytes()


def drawn_edges(panel, selector):
    titles = panel.locator(f"{selector} > title").all_text_contents()
    return sorted(tuple(title.rpartition(": ")[0].split(" to ")) for title in titles)


def showing_round(page, edges, targets, **totals):
    """Have the page show a running round. Each edge is (source, target, MiB), and a node's site begins its name."""
    job = {"id": "1", "kind": "round", "bucket": "default", "segments": 1, "auditing": False, "targets": targets}
    job |= {"sources": sorted({source for source, _, _ in edges} - set(targets)), "waiting_for": []}
    job |= {"total_bytes": 48 * MIB, "done_bytes": 24 * MIB, "delivered_bytes": 48 * MIB, "rs_bytes": 80 * MIB}
    job |= {"cross_site_bytes": 32 * MIB, "rs_cross_site_bytes": 48 * MIB}
    job["edges"] = [
        {"source": source, "source_site": source[:-2], "target": target, "target_site": target[:-2]}
        | {"broker": "mqtts://broker", "total_bytes": size * MIB, "done_bytes": size * MIB // 2}
        for source, target, size in edges
    ]

    def with_the_round(route):
        overview = route.fetch().json()
        overview["status"]["repair"] |= {"running": [job], "rounds": 1, **totals}
        route.fulfill(json=overview)

    page.unroute_all(behavior="wait")
    page.route("**/overview", with_the_round)
    return page.get_by_role("region", name="Repair")


def test_two_nodes_are_killed_and_the_object_is_repaired(cluster, visit, address):
    page = visit(address())
    data = noise(9 * MIB // 2)
    bucket = page.get_by_role("region", name="Buckets")
    repair = page.get_by_role("region", name="Repair")
    expect(page.get_by_role("group", name="paris").get_by_role("group", name="rack-2")).to_contain_text("paris-3")
    upload(page, "film.bin", data)
    shown_holders = page.get_by_role("list", name="Shards").locator(".name")
    expect(shown_holders).to_have_count(6)
    holders = cluster.holders("default/film.bin")
    expect(shown_holders).to_have_text(holders)
    expect(bucket).to_contain_text("Survives the loss of any 3 nodes")
    expect(bucket).to_contain_text("or of any one of lyon, milan, paris")

    victims = holders[:2]
    newcomers = set(cluster.nodes) - set(holders)
    cluster.limit_repair(1000)  # so that the round stands nearly still while it is looked at
    for name in victims:
        press(page, f"Kill {name}")
    expect(page.locator(".node.down, .node.lost")).to_have_count(2)
    assert [cluster.local.pid(name) for name in victims] == [None, None]
    expect(page.get_by_role("heading", level=1)).to_have_text("1 object is degraded")
    expect(bucket).to_contain_text("Survives the loss of any 1 node")

    press(page, "Repair now")
    progress = repair.get_by_role("progressbar", name="Round")
    expect(progress).to_be_visible()
    (job,) = until(lambda: [job for job in cluster.status().repair.running if job.edges], "the round's plan")
    expect(repair.locator(".edge")).to_have_count(len(job.edges))
    assert set(page.locator(".node.helper .name").all_text_contents()) == set(job.sources) - set(job.targets)
    assert set(page.locator(".node.newcomer .name").all_text_contents()) == set(job.targets) <= newcomers
    assert drawn_edges(repair, ".edge") == sorted((edge.source, edge.target) for edge in job.edges)
    press(page, "Stop repair")
    press(page, "Repair now")
    page.get_by_label("Speed of repair").select_option(str(MIB))
    expect(progress).to_have_attribute("aria-valuenow", re.compile(r"^[1-9]\d$"))
    page.get_by_label("Speed of repair").select_option("0")

    expect(page.get_by_role("status")).to_contain_text("Repair is done: every object is healthy.")
    expect(repair).to_contain_text("Regenerated")
    last = [event.job for event in cluster.status().events if event.job][-1]
    crossed = [format_size(last.cross_site_bytes), format_size(last.rs_cross_site_bytes)]
    expect(repair.locator("dd:last-child")).to_have_text(crossed)
    expect(page.get_by_role("region", name="Events")).to_contain_text(f"{victims[0]} is down")
    expect(page.locator(".shards .regenerated")).to_have_count(2)
    cluster.kill(*holders[3:])  # so that the bytes need both regenerated shards
    assert downloaded(page, lambda: press(page, "Download film.bin")) == data

    cluster.kill(min(newcomers))
    press(page, "Download film.bin")
    expect(page.get_by_role("status")).to_contain_text("default/film.bin cannot be read: 2 of the 3 shards")
    expect(page.get_by_role("heading", level=1)).to_have_text("1 object cannot be read")
    cluster.start(*set(cluster.nodes) - {"--wipe <i>2"})
    cluster.kill("--wipe <i>2")
    press(page, "Start --wipe <i>2")
    expect(page.locator(".node.up")).to_have_count(8)
    expect(page.get_by_role("heading", level=1)).to_have_text("Every object is healthy")


def test_a_rounds_edges_are_drawn_by_site_and_only_a_real_saving_is_claimed(visit, address):
    page = visit(address(), viewport={"width": 320, "height": 640})
    within = [("paris-1", "paris-3", 16), ("paris-2", "paris-3", 16)]
    crossing = [("<img>-1", "lyon-1", 8), ("lyon-1", "<img>-1", 8), ("paris-3", "<img>-1", 8), ("paris-3", "lyon-1", 8)]
    edges = [*within, ("paris-3", "paris-3", 16), *crossing]
    totals = {"published_bytes": 60 * MIB, "rs_bytes": 80 * MIB, "rs_cross_site_bytes": 48 * MIB}
    repair = showing_round(page, edges, ["lyon-1", "<img>-1"], **totals, cross_site_bytes=80 * MIB)
    expect(repair.get_by_role("img")).to_have_accessible_name(
        "5 nodes on 3 sites, with 6 edges, 4 of them between sites"
    )
    assert drawn_edges(repair, ".edge.within") == [edge[:2] for edge in within]
    assert drawn_edges(repair, ".edge.crossing") == [edge[:2] for edge in crossing]
    expect(repair.locator(".site-name")).to_have_text(["paris", "<img>", "lyon"])
    expect(repair.locator(".mixer")).to_have_count(1)
    expect(repair.locator("dd:last-child")).to_have_text(["32.0 MiB", "48.0 MiB"])
    expect(repair).to_contain_text("Rounds have sent 80.0 MiB between sites, where Reed-Solomon would send 48.0 MiB.")
    expect(repair).not_to_contain_text("less")
    repair.get_by_text("6 edges").click()
    expect(repair.get_by_role("listitem").last).to_have_text("paris-3 to lyon-1, between sites4.0 MiB of 8.0 MiB")
    assert page.locator("main img").count() == 0
    assert page.evaluate("() => document.documentElement.scrollWidth") == 320
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        contrast, text, _ = page.evaluate(WORST_CONTRAST)
        assert contrast >= 4.5, text

    showing_round(page, edges, ["lyon-1", "<img>-1"], **totals, cross_site_bytes=24 * MIB)
    expect(repair).to_contain_text("So far, 50% less has crossed between sites.")

    showing_round(page, within, ["paris-3"], **totals, has_sites=False)
    expect(repair.get_by_role("img")).to_have_accessible_name("paris-1, paris-2 broadcast to paris-3")
    expect(repair.locator("dt")).to_have_text(["Published", "Reed-Solomon", "Delivered"])
    expect(repair).to_contain_text("So far, helpers have sent 25% less.")
    page.unroute_all(behavior="wait")


def test_it_works_by_keyboard_alone(cluster, visit, address):
    cluster.client.put("default/folder/note.txt", b"by keyboard")
    start, _, code = address().partition("#code=")
    page = visit(start)

    def tab_to(name):
        target = page.get_by_role("button", name=name, exact=True)
        target.wait_for()
        for _ in range(40):
            page.keyboard.press("Tab")
            if target.evaluate("element => element.matches(':focus-visible')"):
                return target
        raise AssertionError(f"Tab never reaches {name}")

    expect(page.get_by_label("One-time code")).to_be_focused()
    page.keyboard.type(code.lower().replace("-", " ").replace("0", "o") + "\n")
    tab_to("Scrub")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_contain_text("found no damage")
    expect(page.get_by_role("button", name="Scrub")).to_be_focused()  # through every update meanwhile
    tab_to("folder/")
    page.keyboard.press("Enter")
    tab_to("note.txt")
    page.keyboard.press("Space")
    expect(page.get_by_text("6 of its 6 shards are reachable")).to_be_visible()
    tab_to("Download folder/note.txt")
    assert downloaded(page, lambda: page.keyboard.press("Enter")) == b"by keyboard"
    tab_to("Resume automatic repair")
    for next_label, paused in (("Pause", False), ("Resume", True)):
        page.keyboard.press("Enter")
        expect(page.get_by_role("button", name=f"{next_label} automatic repair")).to_be_focused()
        assert cluster.status().repair.paused == paused


def test_it_fits_a_phone_and_is_legible_in_light_and_dark(cluster, visit, address):
    cluster.client.put(f"default/{'W' * 1000}", b"wide")
    page = visit(address(), viewport={"width": 320, "height": 640}, has_touch=True)
    page.get_by_role("button", name="W" * 1000, exact=True).tap()
    expect(page.get_by_role("list", name="Shards")).to_be_visible()
    assert page.evaluate("() => document.documentElement.scrollWidth") == 320
    sizes = page.get_by_role("button").evaluate_all("buttons => buttons.map(element => element.offsetHeight)")
    assert min(sizes) >= 36
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        contrast, text, background = page.evaluate(WORST_CONTRAST)
        assert contrast >= 4.5, text
        assert (background < 0.2) == (scheme == "dark")


def test_keys_stay_text_and_objects_never_render(cluster, visit, address):
    markup = b"<script>alert(1)</script>"
    shown = {
        "<img src=x onerror=alert(1)>.html": None,
        "a&key=b#c?d=%2e+ \"e\" 'f' `planaria g`": None,
        "..": None,
        "__proto__": None,
        "日本語 🪱": None,
        "nul\0 line\r\nSet-Cookie: a=b": r"nul\u0000 line\u000d\u000aSet-Cookie: a=b",
        "photo\u202egpj.exe": r"photo\u202egpj.exe",
    }
    cluster.client.create_bucket("odd", "2+1")
    for key in shown:
        cluster.client.put(f"odd/{key}", markup + key.encode(), headers={"content-type": "text/html"})
    page = visit(address())
    page.get_by_label("Bucket", exact=True).select_option("odd")
    keys = sorted(shown, key=str.encode)
    expect(page.locator(".entry .name")).to_have_text([shown[key] or key for key in keys])
    for key, row in zip(keys, page.locator(".entry").all(), strict=True):
        assert downloaded(page, row.get_by_text("Download").click) == markup + key.encode()
    assert page.locator("main img, main script").count() == 0

    upload(page, keys[3], b"other bytes")
    expect(page.get_by_role("alert")).to_have_text("exists already.")
    assert cluster.client.get(f"odd/{keys[3]}").startswith(markup)
    press(page, f"Replace {keys[3]}")
    expect(page.get_by_role("status")).to_contain_text("Stored odd/a&key=b")
    assert cluster.client.get(f"odd/{keys[3]}") == b"other bytes"


def test_a_nodes_problem_is_shown_and_its_words_stay_text(visit, address):
    words = "Its disk <img src=x onerror=alert(1)> is read-only.\u202e"
    shown = words.replace("\u202e", r"\u202e")

    def with_a_problem(route):
        overview = route.fetch().json()
        node = overview["status"]["nodes"][0]
        node |= {"problem": words, "version": "<b>9"}
        overview["status"]["notes"] = [f"{node['name']}: {words}"]
        route.fulfill(json=overview)

    page = visit(address())
    page.route("**/overview", with_a_problem)
    tile = page.locator(".node.unwritable")
    expect(tile).to_contain_text("no writes")
    expect(tile).to_have_attribute("title", f"{shown} (release <b>9)")
    expect(page.get_by_role("region", name="Notes")).to_contain_text(shown)
    assert page.locator("main img, main b").count() == 0
    page.unroute_all(behavior="wait")


def test_many_objects_come_in_pages_and_files_can_be_dropped(cluster, visit, address):
    cluster.client.create_bucket("many", "2+1")
    page = visit(address())
    page.get_by_label("Bucket", exact=True).select_option("many")
    page.get_by_label("Keys that begin with").fill("in/")
    page.evaluate("""() => {
      const dataTransfer = new DataTransfer();
      for (let i = 0; i < 14; i++) dataTransfer.items.add(new File([new Uint8Array(1024 * i)], `f${10 + i}`));
      dispatchEvent(new DragEvent("drop", { dataTransfer }));
    }""")
    expect(page.get_by_role("status")).to_contain_text("Stored 14 objects.")
    assert [(entry.key, entry.size) for entry in cluster.client.objects("many")] == [
        (f"in/f{10 + i}", i * KIB) for i in range(14)
    ]
    expect(page.locator(".entry")).to_have_count(12)
    assert downloaded(page, lambda: press(page, "Download in/f10")) == b""
    press(page, "Next")
    expect(page.locator(".entry .name")).to_have_text(["f22", "f23"])
    press(page, "Up one level")
    expect(page.locator(".entry .name")).to_have_text(["in/"])


def test_it_says_when_it_has_lost_the_coordinator_and_carries_on(cluster, visit, address):
    page = visit(address())
    expect(page.locator(".node.up")).to_have_count(8)
    cluster.kill("coordinator")
    expect(page.get_by_role("alert")).to_contain_text(re.compile(r"Lost the coordinator.*how things stood at \d"))
    expect(page).to_have_title("Coordinator lost · Planaria")
    cluster.start("coordinator")
    expect(page.get_by_role("alert")).to_have_count(0)
    with cluster.frozen("coordinator"):
        expect(page.get_by_role("alert")).to_contain_text("It has not answered for a while.")
    expect(page.get_by_text("Live", exact=True)).to_be_visible()
