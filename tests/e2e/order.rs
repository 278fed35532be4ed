//! Whatever the order of deliveries, the branch's tip ends up live.

use crate::support::*;

/// Keeps the server busy with another app until `open` is called on the run.
fn occupy(cutover: &Cutover) -> Run<'_> {
    let other = cutover.app("other", "");
    other.pipeline(GATE);
    let run = other.ship("v1");
    run.reaches("gate");
    run
}

#[test]
fn a_newer_push_supersedes_a_queued_one() {
    let cutover = Cutover::start();
    let forge = forge::Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    let busy = occupy(&cutover);
    let (a, b) = (shop.push("A"), shop.push("B"));
    let (older, newer) = (shop.deliver(&a), shop.deliver(&b));
    let reason = format!("superseded by {}", &b["after"].as_str().unwrap()[..7]);
    assert_eq!(older.ends("cancelled"), reason);
    assert_eq!(forge.shows(&a["after"], "cutover/shop", "error")["description"], reason);
    busy.open("gate");
    newer.succeeds();
}

#[test]
fn commits_delivered_as_a_c_b_leave_c_live() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let busy = occupy(&cutover);
    let [a, b, c] = ["A", "B", "C"].map(|version| shop.push(version));
    let [a, c, b] = [a, c, b].map(|push| shop.deliver(&push));
    busy.open("gate");
    c.succeeds();
    assert_has(a.ends("cancelled"), "superseded");
    assert_has(b.ends("cancelled"), "is already deployed");
    assert_eq!(shop.get("/"), "C");

    let [d, e, f] = ["D", "E", "F"].map(|version| shop.push(version));
    shop.deliver(&d).succeeds();
    assert_eq!(
        shop.get("/"),
        "D",
        "a run builds the commit that it names, though the branch has moved"
    );
    shop.deliver(&f).succeeds();
    shop.deliver(&e).ends("cancelled");
    assert_eq!(shop.get("/"), "F");
}

#[test]
fn an_approval_does_not_put_an_older_commit_over_a_newer_one() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("deploy_tags: v*\nstages:\n  ok: {uses: approve, when: {event: tag}}");
    shop.ship("A").succeeds();
    let [older, newer] = ["v1", "v2"].map(|tag| {
        shop.commit(tag);
        shop.git(&format!("tag {tag}"));
        shop.deliver(&shop.publish(&format!("refs/tags/{tag}")))
    });
    for (run, state) in [(newer, "succeeded"), (older, "cancelled")] {
        cutover.ok(&format!("approve {}", run.awaits_approval().id));
        run.ends(state);
    }
    assert_eq!(shop.get("/"), "v2");
}

#[test]
fn a_force_push_goes_back_and_a_replay_does_not() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let a = shop.push("A");
    shop.deliver(&a).succeeds();
    let b = shop.push("B");
    shop.deliver(&b).succeeds();
    shop.deliver(&a).ends("cancelled");
    assert_eq!(shop.get("/"), "B");

    shop.git("reset -q --hard HEAD~");
    let back = shop.publish("refs/heads/main");
    shop.deliver(&back).succeeds();
    assert_has(shop.deliver(&b).ends("cancelled"), "is no longer on refs/heads/main");
    assert_eq!(shop.get("/"), "A");

    // B is pushed again, and the old force-push is replayed while B's run is queued.
    let busy = occupy(&cutover);
    shop.git(&format!("reset -q --hard {}", b["after"].as_str().unwrap()));
    shop.deliver(&shop.publish("refs/heads/main"));
    shop.deliver(&back);
    busy.open("gate");
    wait_until("B", || shop.get("/") == "B");
}

#[test]
fn pushes_missed_while_cutover_was_down_are_caught_up_and_polling_needs_no_hook() {
    let cutover = Cutover::start();
    let (shop, quiet) = (cutover.app("shop", "--register-webhook"), Repo::new(&cutover, "quiet"));
    quiet.push("before-it-was-added");
    let quiet = cutover.app_from("quiet", quiet, "--repo acme/quiet.git");
    cutover.terminate();
    shop.commit("v1");
    assert_has(text(&shop.git_command("push origin main").output().unwrap().stderr), "catches up");
    shop.push("v2");
    shop.push("by-a-bot [skip ci]");
    cutover.resume();
    shop.nth_run(1).succeeds();
    assert_eq!((shop.get("/").as_str(), quiet.runs().len()), ("v2", 0));

    cutover.ok("app set quiet --poll 1s");
    for (count, version) in [(1, "v1"), (2, "v2")] {
        quiet.push(version);
        quiet.nth_run(count).succeeds();
        assert_eq!(quiet.get("/"), version);
    }
    assert_eq!((shop.runs().len(), quiet.runs().len()), (1, 2));
}
