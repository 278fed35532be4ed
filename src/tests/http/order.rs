//! In whatever order webhooks arrive, the tip of the branch ends up live.

use super::support::*;

/// Blocks the server's queue with another app's run, until that run's gate is opened.
fn block_server(cutover: &Cutover) -> Run<'_> {
    let other = cutover.app("other", "");
    other.pipeline(GATE);
    let run = other.ship("v1");
    run.reaches("gate");
    run
}

#[test]
fn a_newer_push_supersedes_a_queued_one() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    let blocker = block_server(&cutover);
    let a = shop.push("A");
    let b = shop.push("B");
    let older = shop.deliver(&a);
    let newer = shop.deliver(&b);

    let reason = format!("superseded by {}", &b["after"].as_str().unwrap()[..7]);
    assert_eq!(older.ends("cancelled"), reason);
    assert_eq!(forge.shows(&a["after"], "cutover/shop", "error")["description"], reason);
    blocker.open("gate");
    newer.succeeds();
}

#[test]
fn a_run_builds_its_own_commit_though_the_branch_has_moved_on() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("A").succeeds();
    let b = shop.push("B");
    shop.push("C");
    shop.deliver(&b).succeeds();
    assert_eq!(shop.served_version(), "B");
}

#[test]
fn a_late_delivery_does_not_replace_a_newer_commit() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("A").succeeds();
    let b = shop.push("B");
    shop.ship("C").succeeds();
    shop.deliver(&b).ends("cancelled");
    assert_eq!(shop.served_version(), "C");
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
        shop.deliver(&shop.push_ref(&format!("refs/tags/{tag}")))
    });
    for (run, state) in [(newer, "succeeded"), (older, "cancelled")] {
        cutover.ok(&format!("approve {}", run.awaits_approval().id));
        run.ends(state);
    }
    assert_eq!(shop.served_version(), "v2");
}

/// Deploys the commits A and B in turn, and returns their webhook payloads.
fn deploy_a_then_b(shop: &App) -> [Value; 2] {
    ["A", "B"].map(|version| {
        let push = shop.push(version);
        shop.deliver(&push).succeeds();
        push
    })
}

/// Force-pushes the previous commit and deploys it. Returns the webhook payload.
fn force_push_back(shop: &App) -> Value {
    shop.git("reset -q --hard HEAD~");
    let push = shop.push_ref("refs/heads/main");
    shop.deliver(&push).succeeds();
    push
}

#[test]
fn a_replayed_push_does_not_go_back() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let [a, _] = deploy_a_then_b(&shop);
    shop.deliver(&a).ends("cancelled");
    assert_eq!(shop.served_version(), "B");
}

#[test]
fn a_force_push_goes_back_and_a_replay_does_not_restore_the_dropped_commit() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let [_, b] = deploy_a_then_b(&shop);
    force_push_back(&shop);
    assert_has(shop.deliver(&b).ends("cancelled"), "is no longer on refs/heads/main");
    assert_eq!(shop.served_version(), "A");
}

#[test]
fn a_replayed_force_push_does_not_lose_a_queued_push() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let [_, b] = deploy_a_then_b(&shop);
    let force_push = force_push_back(&shop);

    let blocker = block_server(&cutover);
    shop.git(&format!("reset -q --hard {}", b["after"].as_str().unwrap()));
    shop.deliver(&shop.push_ref("refs/heads/main"));
    shop.deliver(&force_push);
    blocker.open("gate");
    wait_until("the runs to end", || {
        shop.runs().iter().all(|run| run.view()["finished_at"].is_string())
    });
    assert_eq!(shop.served_version(), "B");
}

#[test]
fn polling_deploys_each_new_commit_once_with_no_webhook() {
    let cutover = Cutover::start();
    let repo = Repo::new(&cutover, "polled");
    repo.push("before-it-was-added");
    let polled = cutover.app_from("polled", repo, "--repo acme/polled.git");
    let other = cutover.app("other", "");
    other.ship("v1").succeeds();
    other.push("undelivered");

    cutover.ok("app set polled --poll 1s");
    for (count, version) in [(1, "v1"), (2, "v2")] {
        polled.push(version);
        polled.nth_run(count).succeeds();
        assert_eq!(polled.served_version(), version);
    }
    assert_eq!(polled.runs().len(), 2);
    assert_eq!(other.runs().len(), 1);
}
