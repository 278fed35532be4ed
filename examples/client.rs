//! Deploys an app, lists its releases and rolls it back, through the API of a running Cutover.
//!
//! ```sh
//! CUTOVER_URL=http://127.0.0.1:8700 CUTOVER_TOKEN=… cargo run --example client shop
//! ```

use cutover::{Client, Error, Result};

#[tokio::main]
async fn main() -> Result<()> {
    let app = std::env::args().nth(1).ok_or(Error::msg("name an app"))?;
    let client = Client::new(&std::env::var("CUTOVER_URL")?, &std::env::var("CUTOVER_TOKEN")?)?;

    println!("deploy {}", client.deploy(&app, None).await?.state);
    for release in client.releases(&app).await? {
        println!("v{} {}", release.version, release.commit_sha.unwrap_or(release.image));
    }
    println!("rollback {}", client.roll_back(&app, None).await?.state);
    Ok(())
}
