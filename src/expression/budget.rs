//! Bounds the work of one evaluation, which the `cel` crate does not count.
//!
//! Outside loops each operation runs once, on values that a request's limits bound. So only loops are charged steps:
//! for each iteration, and for the size of each value that an iteration reads.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use cel::common::ast::{CallExpr, Expr, LiteralValue};
use cel::common::types::{CelBytes, CelInt, CelList, CelMap, CelOptional, CelString};
use cel::common::value::{CowVal, Val};
use cel::{ExecutionError, IdedExpr};

const MOST_STEPS: usize = 100_000;
const STEPS_IN_A_REQUEST: usize = 400;
pub(super) const BYTES_IN_A_STEP: usize = 32;
/// The function that charges steps. Its name is not a CEL identifier, so no rule can call it.
pub(super) const SPEND: &str = "@spend";

thread_local! {
    /// The budget, or `None` once it is spent. It is thread-local because `cel` functions cannot carry state.
    static STEPS_LEFT: Cell<Option<usize>> = const { Cell::new(None) };
}

/// The most steps that an expression has taken lately.
#[derive(Default)]
pub(super) struct RecentSteps(AtomicUsize);

impl RecentSteps {
    /// About how many plain requests take as long as these steps.
    pub(super) fn cost(&self) -> usize {
        self.0.load(Relaxed) / STEPS_IN_A_REQUEST
    }

    /// A cheap expression writes nothing, since all workers share this.
    fn note(&self, steps: usize) {
        let before = self.0.load(Relaxed);
        if steps.max(before) >= STEPS_IN_A_REQUEST {
            self.0.store(steps.max(before - before / 8), Relaxed);
        }
    }
}

/// Runs `evaluate` with a new budget. Returns `None` if the steps ran out, even if `||` or a loop hid that error.
pub(super) fn within<T>(recent: &RecentSteps, evaluate: impl FnOnce() -> T) -> Option<T> {
    STEPS_LEFT.set(Some(MOST_STEPS));
    let result = evaluate();
    recent.note(MOST_STEPS - STEPS_LEFT.get().unwrap_or(0));
    STEPS_LEFT.get().map(|_| result)
}

fn spend(steps: usize) -> Result<(), ExecutionError> {
    let left = STEPS_LEFT.get().and_then(|left| left.checked_sub(steps));
    STEPS_LEFT.set(left);
    left.map(drop).ok_or(ExecutionError::MissingArgumentOrTarget)
}

/// Wraps `tree` in a call that charges for its value's size, plus `for_each_item` steps per item of a list or map.
pub(super) fn charge(tree: &mut IdedExpr, for_each_item: usize) {
    let price = Expr::Literal(LiteralValue::Int(
        i64::try_from(for_each_item).unwrap_or(i64::MAX).into(),
    ));
    let args = vec![std::mem::take(tree), IdedExpr { id: 0, expr: price }];
    tree.expr = Expr::Call(CallExpr {
        func_name: SPEND.into(),
        target: None,
        args,
    });
}

pub(super) fn spend_on<'b, 'v>(mut arguments: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let price = arguments
        .pop()
        .and_then(|price| usize::try_from(*price.downcast_ref::<CelInt>()?.inner()).ok());
    let (value, price) = arguments
        .pop()
        .zip(price)
        .ok_or(ExecutionError::MissingArgumentOrTarget)?;
    spend_on_size(value.as_ref(), price)?;
    Ok(value)
}

fn spend_on_size(value: &(dyn Val + '_), for_each_item: usize) -> Result<(), ExecutionError> {
    if let Some(text) = value.downcast_ref::<CelString<'_>>() {
        spend(1 + text.len() / BYTES_IN_A_STEP)
    } else if let Some(bytes) = value.downcast_ref::<CelBytes<'_>>() {
        spend(1 + bytes.len() / BYTES_IN_A_STEP)
    } else if let Some(list) = value.downcast_ref::<CelList<'_>>() {
        spend(1 + list.len().saturating_mul(for_each_item))?;
        list.iter().try_for_each(|item| spend_on_size(item.as_ref(), 0))
    } else if let Some(map) = value.downcast_ref::<CelMap<'_>>() {
        spend(1 + map.len().saturating_mul(for_each_item))?;
        map.iter()
            .try_for_each(|(key, item)| spend_on_size(key.inner(), 0).and_then(|()| spend_on_size(item.as_ref(), 0)))
    } else if let Some(inner) = value.downcast_ref::<CelOptional<'_>>().and_then(CelOptional::inner) {
        spend_on_size(inner, 0)
    } else {
        spend(1)
    }
}
