//! What goes into an image, and what does not.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use crate::support::*;

const LIST: &str = "RUN cd /app && find . -mindepth 1 | sort | tr '\\n' ' ' >/listing";

#[test]
fn the_context_is_the_commit_less_what_docker_would_ignore() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    for path in
        ["a.log", "sub/a.log", "sub/b.tmp", "docs/x.md", "docs/keep/y.md", "a-b/c", "a/b", "é f"]
    {
        shop.write(path, "content");
    }
    shop.write("large", "x".repeat(1_000_000))
        .write("tool.sh", "#!/bin/sh\necho tool ran")
        .write("empty", "");
    std::fs::set_permissions(shop.work.join("tool.sh"), PermissionsExt::from_mode(0o755)).unwrap();
    symlink("sub/a.log", shop.work.join("link")).unwrap();
    shop.write(
        ".dockerignore",
        "\u{feff}# why\r\n*.log\r\n**/*.tmp\r\ndocs\r\n!docs/keep\r\nDockerfile\r\n\
         .dockerignore\r\n",
    );
    shop.dockerfile(&format!(
        "{LIST} && /app/tool.sh && test -L link && test ! -x large # not cached: {}",
        cutover.label()
    ));
    assert_has(shop.ship("v1").succeeds().log(), "| tool ran");
    let expected = "./a ./a-b ./a-b/c ./a/b ./docs ./docs/keep ./docs/keep/y.md ./empty ./large \
                    ./link ./sub ./sub/a.log ./tool.sh ./version ./é f ";
    assert_eq!(shop.get("/file/listing"), expected);
    assert_eq!(shop.get("/file/app/link"), "content");
    assert_eq!(shop.get("/file/app/large").len(), 1_000_000);

    // BuildKit keeps its copy of the context, which must follow changes of the same size too.
    shop.write("sub/a.log", "CONTENT").git("rm -q a/b");
    shop.ship("v2").succeeds();
    assert_eq!(shop.get("/file/app/link"), "CONTENT");
    assert_eq!(shop.visit("/file/app/a/b").status, 404);
}

#[test]
fn the_cache_is_used_and_an_error_in_the_stream_fails_the_stage() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let dockerfile = format!(
        "FROM {IMAGE}\nRUN echo {} >/slow\nCOPY . /app\nEXPOSE 8000\nCMD [\"server\"]\n",
        cutover.label()
    );
    shop.write("Dockerfile", &dockerfile);
    assert_lacks(shop.ship("v1").succeeds().log(), ">/slow (cached)");
    assert_has(shop.ship("v2").succeeds().log(), ">/slow (cached)");

    shop.write("Dockerfile", dockerfile + "RUN echo cannot find the compiler && exit 9");
    let run = shop.ship("v3");
    assert_has(run.ends("failed"), "exit code: 9");
    assert_has(run.log(), "| cannot find the compiler");
    shop.write("Dockerfile", "FORM nothing");
    assert_has(shop.ship("v4").ends("failed"), "FORM");
    shop.git("rm -q Dockerfile");
    assert_has(shop.ship("v5").ends("failed"), "no Dockerfile");
    assert_eq!(shop.get("/"), "v2");
}

#[test]
fn build_options_apply_and_secrets_stay_out_of_the_image() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    cutover.set_secret("shop NPM_TOKEN", "npm-token-value");
    shop.write("web/version", "from-web")
        .write("web/ignored", "")
        .write("ops/App.Dockerfile.dockerignore", "ignored");
    let dockerfile = format!(
        "FROM {IMAGE} AS web\nARG FLAVOUR\nCOPY . /app\n{LIST} && echo -n $FLAVOUR >/flavour\n\
         RUN --mount=type=secret,id=NPM_TOKEN wc -c </run/secrets/NPM_TOKEN >/length && \
         cat /run/secrets/NPM_TOKEN\n\
         EXPOSE 8000\nCMD [\"server\"]\nFROM web\nRUN exit 1"
    );
    shop.write("ops/App.Dockerfile", dockerfile);
    shop.pipeline(
        "stages:\n  build: {dockerfile: ops/App.Dockerfile, context: web, target: web, \
         args: {FLAVOUR: 1.10}, secrets: NPM_TOKEN}",
    );
    assert_lacks(shop.ship("v1").succeeds().log(), "npm-token-value");
    assert_eq!(
        ["/", "/file/listing", "/file/flavour", "/file/length"].map(|path| shop.get(path)),
        ["from-web", "./version ", "1.10", "15\n"]
    );
    let image = shop.view()["live_release"]["image"].take();
    assert!(
        !output(Command::new("docker").args(["save", image.as_str().unwrap()]))
            .contains("npm-token-value")
    );
}

#[test]
fn a_repository_cannot_reach_the_files_around_its_checkout() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("stages:\n  build: {context: ../../.., dockerfile: Dockerfile}");
    assert_has(shop.ship("v1").ends("failed"), "leads out of the repository");
    for name in [".cutover.yml", ".dockerignore", "Dockerfile"] {
        shop.git("rm -qf --ignore-unmatch .cutover.yml .dockerignore Dockerfile");
        shop.dockerfile("");
        std::fs::remove_file(shop.work.join(name)).ok();
        symlink(cutover.path("data/admin.token"), shop.work.join(name)).unwrap();
        let run = shop.ship(name);
        assert_has(run.ends("failed"), "leads out of the repository");
        assert_lacks(run.log(), &cutover.token());
    }
}

#[test]
fn a_context_of_thousands_of_files_arrives_whole() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    for number in 0..5000 {
        shop.write(&format!("many/{number}"), format!("{number:05000}"));
    }
    shop.ship("v1").succeeds();
    assert_eq!(cutover.ok("app exec shop -- sh -c 'cat /app/many/* | wc -c'"), "25000000");
}
