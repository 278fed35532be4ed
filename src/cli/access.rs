//! `cutover tenant` and `cutover token`: manage who can use Cutover.

use anyhow::Result;
use clap::Subcommand;
use http::Method;

use super::client::Client;
use super::confirm;
use super::output::{or_dash, table};
use super::paging::PageOptions;
use crate::control::requests::{NewTenant, NewToken, TenantChanges};
use crate::control::views::{IssuedToken, ServerView, TenantView};
use crate::model::{Period, Role, Token};

#[derive(Subcommand)]
pub enum TenantCommand {
    /// Add a tenant
    Add {
        /// A name for the tenant: lower-case letters, digits and hyphens
        name: String,
        /// A server that the tenant may deploy to; repeat for several
        #[arg(long = "server", value_name = "NAME")]
        servers: Vec<String>,
        /// Allow the tenant's URLs to point to local files and private network addresses, and its
        /// apps to use --network
        #[arg(long)]
        allow_private: bool,
    },
    /// Change a tenant's settings
    Set {
        /// The tenant's name
        name: String,
        /// Whether the tenant's URLs may point to local files and private network addresses, and
        /// its apps may use --network
        #[arg(long, required = true, value_name = "true|false")]
        allow_private: Option<bool>,
    },
    /// Allow a tenant to deploy apps to a server
    Grant {
        /// The tenant's name
        name: String,
        /// The server's name
        server: String,
    },
    /// Revoke a tenant's access to a server. The tenant must have no apps on that server
    Revoke {
        /// The tenant's name
        name: String,
        /// The server's name
        server: String,
    },
    /// Remove a tenant that has no apps. This permanently deletes its tokens, webhooks, events and
    /// audit log
    #[command(visible_alias = "rm")]
    Remove {
        /// The tenant's name
        name: String,
        /// Do not ask for confirmation
        #[arg(short, long)]
        yes: bool,
    },
    /// List the tenants
    #[command(visible_alias = "ls")]
    List(PageOptions),
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Create a token and print it. The token is never shown again
    Add {
        /// A name for the token, which the audit log shows
        name: String,
        /// Create the token for this tenant. Only the operator can name another tenant
        #[arg(long)]
        tenant: Option<String>,
        /// The token's role: viewer, deployer or admin [default: deployer]
        #[arg(long)]
        role: Option<Role>,
        /// How long the token is valid, such as 90d [default: until it is revoked]
        #[arg(long, value_name = "DURATION")]
        expires: Option<Period>,
    },
    /// Revoke a token. It stops working immediately
    Revoke {
        /// The token's name
        name: String,
        /// The tenant that owns the token. Only the operator can name another tenant
        #[arg(long)]
        tenant: Option<String>,
    },
    /// List the tokens
    #[command(visible_alias = "ls")]
    List {
        /// List this tenant's tokens. Only the operator can name another tenant
        #[arg(long)]
        tenant: Option<String>,
        #[command(flatten)]
        page: PageOptions,
    },
}

pub async fn tenant(client: &Client, command: TenantCommand) -> Result<()> {
    let server_access = |method, tenant: &str, server: &str| {
        client.call(method, &["tenants", tenant, "servers", server])
    };
    let call = match command {
        TenantCommand::Add { name, servers, allow_private } => {
            // Check the servers first, so that a wrong name does not leave a new tenant behind.
            for server in &servers {
                client.get(&["servers", server]).read::<ServerView>().await?;
            }
            // Create the tenant and grant each server. The last request is sent and printed below.
            let mut call =
                client.post(&["tenants"], &NewTenant { name: name.clone(), allow_private });
            for server in &servers {
                call.read::<TenantView>().await?;
                call = server_access(Method::PUT, &name, server);
            }
            call
        }
        TenantCommand::Set { name, allow_private } => {
            client.call(Method::PATCH, &["tenants", &name]).body(&TenantChanges { allow_private })
        }
        TenantCommand::Grant { name, server } => server_access(Method::PUT, &name, &server),
        TenantCommand::Revoke { name, server } => server_access(Method::DELETE, &name, &server),
        TenantCommand::Remove { name, yes } => {
            if !yes {
                let effect = "and permanently delete its tokens, webhooks, events and audit log";
                confirm::removal(&format!("the tenant {name}"), effect)?;
            }
            let call = client.call(Method::DELETE, &["tenants", &name]);
            call.show(|_: &TenantView| format!("Removed {name}.")).await?;
            return Ok(());
        }
        TenantCommand::List(page) => {
            return page.show(client.get(&["tenants"]), "tenants", tenant_table).await;
        }
    };
    call.show(|view| tenant_table(std::slice::from_ref(view))).await?;
    Ok(())
}

fn tenant_table(tenants: &[TenantView]) -> String {
    let row = |TenantView { tenant, servers }: &TenantView| {
        let addresses = if tenant.allow_private { "any" } else { "public" };
        [tenant.name.clone(), addresses.into(), servers.join(", ")]
    };
    table(["TENANT", "ADDRESSES", "SERVERS"], tenants.iter().map(row))
}

pub async fn token(client: &Client, command: TokenCommand) -> Result<()> {
    match command {
        TokenCommand::Add { name, tenant, role, expires } => {
            let call = client.post(&["tokens"], &NewToken { name, tenant, role, expires });
            call.show(|issued: &IssuedToken| issued.token.clone()).await?;
        }
        TokenCommand::Revoke { name, tenant } => {
            let call = client.call(Method::DELETE, &["tokens", &name]).query(&[("tenant", tenant)]);
            call.show(|token: &Token| format!("Revoked {}.", token.name)).await?;
        }
        TokenCommand::List { tenant, page } => {
            let call = client.get(&["tokens"]).query(&[("tenant", tenant)]);
            page.show(call, "tokens", token_table).await?;
        }
    }
    Ok(())
}

fn token_table(tokens: &[Token]) -> String {
    let row = |token: &Token| {
        [
            token.name.clone(),
            token.role.to_string(),
            token.entity.created_at.ago(),
            or_dash(token.expires_at.map(String::from)),
        ]
    };
    table(["TOKEN", "ROLE", "MADE", "EXPIRES"], tokens.iter().map(row))
}
