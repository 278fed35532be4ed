//! Logins: what stands for a token in a browser, for a while. The token cannot be had from it.

use std::time::Duration;

use super::{Caller, Control, Problem, Result};
use crate::model::{Entity, Id, Session, Timestamp};

pub const SESSION_LIFETIME: Duration = Duration::from_secs(14 * 24 * 3600);
/// Of one token. A further login ends the oldest, so nothing else has to delete any.
const MOST_SESSIONS: u32 = 100;

impl Control {
    /// Returns the text that the browser is to keep.
    pub async fn open_session(&self, token: &str) -> Result<String> {
        let token_id = self.authenticate(Some(token)).await?.token;
        let session = Session { entity: Entity::new(), token_id };
        let mut tx = self.store.begin().await?;
        tx.insert(&session).await?;
        tx.trim::<Session, _>(token_id, MOST_SESSIONS).await?;
        tx.commit().await?;
        Ok(self.store.encrypt_session(session.entity.id)?)
    }

    pub async fn resume_session(&self, sealed: &str) -> Result<Caller> {
        self.caller_of(self.store.decrypt_session(sealed)).await
    }

    /// It ends for every copy of the text.
    pub async fn end_session(&self, sealed: &str) -> Result<()> {
        let Some(session) = self.store.decrypt_session(sealed) else { return Ok(()) };
        let mut tx = self.store.begin().await?;
        tx.delete(session).await?;
        Ok(tx.commit().await?)
    }

    pub(super) async fn caller_of(&self, session: Option<Id<Session>>) -> Result<Caller> {
        let ended = || Problem::Unauthorized("the session has ended: log in again".into());
        let known = self.store.read().find(session.ok_or_else(ended)?).await?;
        let known =
            known.filter(|known| known.entity.created_at + SESSION_LIFETIME > Timestamp::now());
        let token = self.store.read().find(known.ok_or_else(ended)?.token_id).await?;
        Ok(Caller { session, ..self.admit(token).await? })
    }
}
