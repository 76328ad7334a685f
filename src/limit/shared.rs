//! Buckets that replicas share through the store. The local buckets mirror them, to take over if the store fails.

use std::time::Instant;

use super::{Buckets, Charge};
use crate::store::{self, Script, Store};
use crate::text::sha256;

static TAKE: Script = Script::new(include_str!("shared.lua"));
const MILLION: f64 = 1e6;

impl Buckets {
    pub(super) async fn take_shared(&self, store: &Store, charges: &mut [Charge<'_>], most: usize) -> bool {
        // Refuse at once if a local bucket is empty: the shared one can only be emptier, so a flood spares the store.
        if !self.peek(charges) {
            return false;
        }
        let asked = Instant::now();
        let Some(fits) = ask(store, charges).await else {
            return self.take(charges, most);
        };
        self.set(charges, asked, most);
        fits
    }
}

async fn ask(store: &Store, charges: &mut [Charge<'_>]) -> Option<bool> {
    let keys: Vec<_> = charges
        .iter()
        .map(|charge| store::key("rate", &sha256(&charge.key)))
        .collect();
    let arguments = |Charge { size, used, .. }: &Charge<'_>| [size.rate.seconds_for(MILLION), size.burst.into(), *used];
    let oldest = store.settings.timeout.as_micros() as f64;
    let arguments: Vec<_> = charges.iter().flat_map(arguments).chain([oldest]).collect();
    let reply: Vec<u64> = store.run(&TAKE, &keys, &arguments).await?;
    let (taken, levels) = reply
        .split_first()
        .filter(|(_, levels)| levels.len() == charges.len())?;
    for (charge, level) in charges.iter_mut().zip(levels) {
        charge.used = *level as f64 / MILLION;
    }
    Some(*taken == 1)
}
