//! Strategies: pure functions from what is live to the steps of a rollout.

use serde::{Deserialize, Serialize};

use crate::model::{Slot, StrategyName};

/// One step of a rollout on one server. The stages carry it out and decide nothing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wave {
    /// The slot to start, check, and then send all traffic to.
    pub start: Slot,
    /// The slot to drain once it has no traffic.
    pub retire: Option<Slot>,
}

pub fn plan(strategy: StrategyName, live: Option<Slot>) -> Wave {
    match strategy {
        StrategyName::BlueGreen => {
            Wave { start: live.map_or(Slot::Blue, Slot::other), retire: live }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blue_green_begins_with_blue_and_then_takes_the_idle_slot() {
        let after = |live| plan(StrategyName::BlueGreen, live);
        assert_eq!(after(None), Wave { start: Slot::Blue, retire: None });
        assert_eq!(after(Some(Slot::Blue)), Wave { start: Slot::Green, retire: Some(Slot::Blue) });
        assert_eq!(after(Some(Slot::Green)), Wave { start: Slot::Blue, retire: Some(Slot::Green) });
    }
}
