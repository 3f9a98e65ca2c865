"""The live page as a browser shows it."""

import signal

import pytest

from nestgrad.mainnode.cluster.instructions import Announce
from nestgrad.mainnode.cluster.membership import WorkerView
from nestgrad.mainnode.observer import Loading
from tests.nestgrad.dashboard.browser import chromium
from tests.nestgrad.dashboard.staged import staged
from tests.support import free_port, wait_until

pytestmark = [pytest.mark.deployment, pytest.mark.xdist_group("browser")]

MARKUP = "<img src=x onerror=alert(1)><b>"


@pytest.fixture(scope="module")
def shared_browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(shared_browser):
    yield shared_browser
    shared_browser.get("about:blank")
    # Errors in the script and breaches of the content security policy end up here.
    assert [
        entry for entry in shared_browser.get_log("browser") if "/api/state" not in entry["message"]
    ] == []


def texts(browser, selector):
    script = (
        "return [...document.querySelectorAll(arguments[0])].map((one) => one.innerText ?? one.textContent)"
    )
    return browser.execute_script(script, selector)


def see(browser, selector, words):
    wait_until(lambda: any(words in text for text in texts(browser, selector)), f"{words!r} in {selector}")


def bars(browser, kind):
    script = "return document.querySelector(arguments[0])?.getAttribute('d') ?? ''"
    return browser.execute_script(script, f"#timeline .{kind}").count("M")


@pytest.mark.parametrize("scheme", ["nested", "pool"])
def test_a_run_with_a_straggler_a_killed_worker_and_a_killed_main_node(browser, services, scheme):
    address = f"127.0.0.1:{free_port()}"
    job = ["--workers", 4, "--tolerance", 2, "--scheme", scheme, "--optimizer", "gd", "--tol", 0]
    job += ["--http", address, "--max-iter", 10**6]
    main = services.main_node(*job)
    wait_until(lambda: f"http://{address}/" in main.log(), "the page's address")
    browser.get(f"http://{address}/")
    see(browser, "#notice", "waiting for")

    services.workers(2, "--zone", "east", "--delay-shift", 0.02)
    services.workers(1, "--name", "snail", "--zone", "west", "--delay-shift", 1)
    (doomed,) = services.workers(1, "--name", MARKUP, "--zone", "west", "--delay-shift", 0.02)
    see(browser, "#ready", "4 of 4")
    see(browser, "#workers tr", "snail\twest\tready\t100%")
    assert texts(browser, "#phase") == ["Training"]
    assert bars(browser, "used") > 0
    assert bars(browser, "behind") > 0
    assert bool(bars(browser, "taken")) == (scheme == "pool")

    doomed.kill()
    see(browser, "#workers tr", f"{MARKUP}\twest\tlost")
    see(browser, "#events tr", f"lost {MARKUP}")
    wait_until(lambda: bars(browser, "absent"), "the gap in the timeline")
    assert texts(browser, "main img, main b") == []
    before = texts(browser, "#round")
    wait_until(lambda: texts(browser, "#round") != before, "a further round")

    main.kill()
    see(browser, "#notice", "The main node has not answered since")
    main.wait()
    main = services.main_node(*job, "--resume")
    see(browser, "#phase", "Training")
    main.send_signal(signal.SIGTERM)
    see(browser, "#notice", "The run was stopped before its end. The main node has exited.")


def test_the_end_of_a_run_stays_on_the_page_after_its_main_node_has_gone(browser):
    with staged(2, data=MARKUP) as stage:
        stage.tell("loading", Loading(12_345, 2_500_000, 10_000_000))
        browser.get(stage.url)
        see(browser, "#loading", "12,345 rows, 2.5 MB of 10 MB")
        assert texts(browser, "#data") == [MARKUP]
        stage.running = 1, 75.0, [2, 0]
        see(browser, "#round-note", "round 1 has run for 1 min 15 s")
        assert texts(browser, "#workers td:nth-child(5)") == ["2", "0"]
        stage.play(1, 0.25)
        see(browser, "#objective", "0.25")
        stage.watch.finished(
            {"rounds": 1, "objective": 0.25, "converged": False, "reason": "it was cut short"}
        )
    see(browser, "#notice", "after 1 round without converging: it was cut short. The main node has exited.")
    assert texts(browser, "#phase") == ["Not converged"]


def test_trouble_is_easy_to_find_among_256_workers(browser):
    with staged(256) as stage:
        stage.workers.append(WorkerView("reserve", "", None, "spare"))
        stage.play(1, groups=8, straggler=200)
        stage.lose(150)
        browser.get(stage.url)
        see(browser, "#ready", "255 of 256")
        assert texts(browser, "#workers td:first-child")[:3] == ["150", "200", "0"]
        assert (bars(browser, "used"), bars(browser, "taken"), bars(browser, "behind")) == (256 * 8 - 4, 4, 1)
        assert browser.execute_script("return document.documentElement.scrollHeight") < 1500

        browser.find_element("id", "filter").send_keys("spare")
        assert texts(browser, "#workers td:nth-child(2)") == ["reserve"]
        browser.find_element("id", "hold").click()
        stage.play(2, groups=8)
        see(browser, "#round", "2")
        assert "round 1" in texts(browser, "#timeline text")


def test_a_wrong_worker_is_named_at_the_top(browser):
    with staged(2) as stage:
        stage.play(1)
        stage.tell("announced", Announce("wrong", 1, f"{MARKUP} in slot 1 is wrong", MARKUP))
        browser.get(stage.url)
        see(browser, "#verification", f"Expelled for wrong sums: {MARKUP}.")
        assert texts(browser, "#verification *") == []
