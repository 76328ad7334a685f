//! Which route takes a request, and the path that its backend gets.

mod deny;
mod matching;
mod paths;
mod readings;
mod recipes;
mod rewrites;
