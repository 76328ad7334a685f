//! The listener: its handshake, its clients and their limits.

mod clients;
mod drain;
mod ipv6;
mod limits;
mod memory;
mod tiny_frames;
mod tls;
mod unreadable;
mod windows;
