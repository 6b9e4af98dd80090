//! Compiles the manual's Rust examples, as doctests.

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
mod guide {}

#[cfg(doctest)]
#[doc = include_str!("../docs/configuration.md")]
mod configuration {}

#[cfg(doctest)]
#[doc = include_str!("../docs/csrf.md")]
mod csrf {}

#[cfg(doctest)]
#[doc = include_str!("../docs/device-binding.md")]
mod device_binding {}

#[cfg(doctest)]
#[doc = include_str!("../docs/from-tower-sessions.md")]
mod from_tower_sessions {}

#[cfg(doctest)]
#[doc = include_str!("../docs/architecture.md")]
mod architecture {}

#[cfg(doctest)]
#[doc = include_str!("../docs/live-site.md")]
mod live_site {}

#[cfg(doctest)]
#[doc = include_str!("../docs/actix-web.md")]
mod actix_web {}
