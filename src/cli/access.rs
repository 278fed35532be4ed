//! `cutover tenant` and `cutover token`.

use anyhow::Result;
use clap::Subcommand;
use http::Method;

use super::client::Client;
use super::input;
use super::lists::PageOptions;
use super::output::{or_dash, table};
use crate::control::requests::{NewTenant, NewToken, TenantChanges};
use crate::control::views::{IssuedToken, ServerView, TenantView};
use crate::model::{Period, Role, Token};

#[derive(Subcommand)]
pub enum TenantCommand {
    /// Add a tenant
    Add {
        name: String,
        /// A server to grant it; repeat for several
        #[arg(long = "server", value_name = "NAME")]
        servers: Vec<String>,
        /// Let its URLs lead to local files and to addresses that are not public
        #[arg(long)]
        allow_private: bool,
    },
    /// Change a tenant
    Set {
        name: String,
        /// Whether its URLs may lead to local files and to addresses that are not public
        #[arg(long, required = true, value_name = "true|false")]
        allow_private: Option<bool>,
    },
    /// Let a tenant put apps on a server
    Grant { name: String, server: String },
    /// Take a server from a tenant that has no apps on it
    Revoke { name: String, server: String },
    /// Remove a tenant that has no apps, with its tokens, webhooks, events and audit log
    #[command(visible_alias = "rm")]
    Remove {
        name: String,
        /// Do not ask
        #[arg(short, long)]
        yes: bool,
    },
    /// List the tenants
    #[command(visible_alias = "ls")]
    List(PageOptions),
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Make a token, and print it. It is never shown again
    Add {
        name: String,
        /// For the operator: another tenant
        #[arg(long)]
        tenant: Option<String>,
        /// viewer, deployer or admin [default: deployer]
        #[arg(long)]
        role: Option<Role>,
        /// How long it lasts, such as 90d [default: until it is revoked]
        #[arg(long, value_name = "DURATION")]
        expires: Option<Period>,
    },
    /// Make a token useless at once
    Revoke {
        name: String,
        /// For the operator: another tenant
        #[arg(long)]
        tenant: Option<String>,
    },
    /// List the tokens
    #[command(visible_alias = "ls")]
    List {
        /// For the operator: another tenant
        #[arg(long)]
        tenant: Option<String>,
        #[command(flatten)]
        page: PageOptions,
    },
}

fn tenant_table(tenants: &[TenantView]) -> String {
    let row = |TenantView { tenant, servers }: &TenantView| {
        [
            tenant.name.clone(),
            if tenant.allow_private { "any" } else { "public" }.into(),
            servers.join(", "),
        ]
    };
    table(["TENANT", "ADDRESSES", "SERVERS"], tenants.iter().map(row))
}

pub async fn tenant(client: &Client, command: TenantCommand) -> Result<()> {
    let grant = |method, name: &str, server: &str| {
        client.call(method, &["tenants", name, "servers", server])
    };
    let call = match command {
        TenantCommand::List(page) => return page.show(client, &["tenants"], tenant_table).await,
        TenantCommand::Add { name, servers, allow_private } => {
            for server in &servers {
                client.get(&["servers", server]).read::<ServerView>().await?;
            }
            let mut call =
                client.post(&["tenants"], &NewTenant { name: name.clone(), allow_private });
            for server in &servers {
                std::mem::replace(&mut call, grant(Method::PUT, &name, server))
                    .read::<TenantView>()
                    .await?;
            }
            call
        }
        TenantCommand::Set { name, allow_private } => {
            client.call(Method::PATCH, &["tenants", &name]).body(&TenantChanges { allow_private })
        }
        TenantCommand::Remove { name, yes } => {
            let fate = "and delete its tokens, webhooks, events and audit log";
            input::confirm_removal(&format!("the tenant {name}"), fate, yes)?;
            let call = client.call(Method::DELETE, &["tenants", &name]);
            return call.show(|_: &TenantView| format!("Removed {name}.")).await.map(drop);
        }
        TenantCommand::Grant { name, server } => grant(Method::PUT, &name, &server),
        TenantCommand::Revoke { name, server } => grant(Method::DELETE, &name, &server),
    };
    call.show(|view| tenant_table(std::slice::from_ref(view))).await.map(drop)
}

pub async fn token(client: &Client, command: TokenCommand) -> Result<()> {
    match command {
        TokenCommand::Add { name, tenant, role, expires } => {
            let call = client.post(&["tokens"], &NewToken { name, tenant, role, expires });
            call.show(|issued: &IssuedToken| issued.token.clone()).await.map(drop)
        }
        TokenCommand::Revoke { name, tenant } => {
            let call = client.call(Method::DELETE, &["tokens", &name]).query(&[("tenant", tenant)]);
            call.show(|token: &Token| format!("Revoked {}.", token.name)).await.map(drop)
        }
        TokenCommand::List { tenant, page } => {
            let row = |token: &Token| {
                [
                    token.name.clone(),
                    token.role.to_string(),
                    token.entity.created_at.ago(),
                    or_dash(token.expires_at.map(String::from)),
                ]
            };
            let call = client.get(&["tokens"]).query(&[("tenant", tenant)]);
            page.show_call(call, "tokens", |tokens| {
                table(["TOKEN", "ROLE", "MADE", "EXPIRES"], tokens.iter().map(row))
            })
            .await
        }
    }
}
