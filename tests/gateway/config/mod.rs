//! Reading, checking and reloading the config.

mod check;
mod files;
mod includes;
mod mistakes;
mod openapi;
mod reload;
