//! What a test can do with an app and its runs on the in-memory servers.

use super::*;

impl App<'_> {
    /// The version that visitors get, which is the first word of its commit's message.
    #[track_caller]
    pub fn served_version(&self) -> String {
        self.served_file("version")
    }

    /// Follows the app's route to an instance, and reads a file from that instance's image.
    /// Call it only between deploys, as a route can be switched before its release is recorded.
    #[track_caller]
    pub fn served_file(&self, path: &str) -> String {
        let version = self.cutover.world().routed_version(&self.name);
        let version = version.expect("the app's route leads to no instance");
        let page = self.cutover.api(&format!("apps/{}/releases", self.name));
        let mut releases = page["items"].as_array().unwrap().iter();
        let release = releases.find(|release| release["version"] == version).unwrap();
        self.cutover.builder.read(release["artifact"]["tag"].as_str().unwrap(), path)
    }
}

impl Run<'_> {
    /// Waits until the run reaches a `run: wait` stage, and lets that stage end.
    #[track_caller]
    pub fn open(&self, stage: &str) -> &Self {
        self.reaches(stage);
        self.cutover.builder.open_gate(&self.id, stage);
        self
    }
}
