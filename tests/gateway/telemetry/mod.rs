//! What the gateway reports: errors, metrics, logs and spans.

mod callers;
mod errors;
mod printed_text;
mod tracing;
