//! Dashboard sessions. A session stands in for a token in a browser, and does not reveal the token.

use std::time::Duration;

use super::{Caller, Control, Problem, Result};
use crate::model::{Entity, Id, Session, Timestamp};

pub const SESSION_LIFETIME: Duration = Duration::from_secs(14 * 24 * 3600);
/// A login beyond this limit ends the token's oldest session, so sessions need no other clean-up.
const MAX_SESSIONS_PER_TOKEN: u32 = 100;

impl Control {
    /// Starts a session for `token`, and returns the value for the browser's cookie.
    pub async fn open_session(&self, token: &str) -> Result<String> {
        let token_id = self.authenticate(Some(token)).await?.token;
        let session = Session { entity: Entity::new(), token_id };
        let mut tx = self.store.begin().await?;
        tx.insert(&session).await?;
        tx.trim::<Session, _>(token_id, MAX_SESSIONS_PER_TOKEN).await?;
        tx.commit().await?;
        Ok(self.store.encrypt_session(session.entity.id)?)
    }

    pub async fn resume_session(&self, cookie: &str) -> Result<Caller> {
        self.caller_for_session(self.store.decrypt_session(cookie)).await
    }

    /// Deletes the session, so that no copy of the cookie works any more.
    pub async fn end_session(&self, cookie: &str) -> Result<()> {
        let Some(session) = self.store.decrypt_session(cookie) else { return Ok(()) };
        let mut tx = self.store.begin().await?;
        tx.delete(session).await?;
        Ok(tx.commit().await?)
    }

    pub(super) async fn caller_for_session(&self, id: Option<Id<Session>>) -> Result<Caller> {
        let ended = || Problem::Unauthorized("the session has ended: log in again".into());
        let session = self.store.read().find(id.ok_or_else(ended)?).await?;
        let session = session
            .filter(|session| session.entity.created_at + SESSION_LIFETIME > Timestamp::now())
            .ok_or_else(ended)?;
        let token = self.store.read().find(session.token_id).await?;
        Ok(Caller { session: id, ..self.caller_for_token(token).await? })
    }
}
