//! The memory that transfers have beyond their first windows and buffers. They all share one budget.

use super::Exchange;
use crate::share::{Holding, Pool};

/// Nothing here is evicted: a window cannot be taken back, and a slow transfer is better than a broken one.
static GROWN: Pool = Pool::new("The windows and buffers that have grown exceed limits.buffered_total");

/// One transfer's part of the budget.
pub(crate) struct Growth(Holding);

impl Growth {
    pub(crate) fn new() -> Self {
        Self(GROWN.holding())
    }

    /// The most that this transfer may have. It falls as other callers take their shares.
    pub(crate) fn fair_size(&self, exchange: &Exchange) -> usize {
        self.0.fair_size(exchange.growth_budget(), exchange.caller().party())
    }

    pub(crate) fn resize(&mut self, size: usize, exchange: &Exchange) {
        if size != self.0.amount() {
            self.0.resize(size, exchange.caller());
        }
    }
}
