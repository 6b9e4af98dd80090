//! Real browsers. Those for device binding, PHP apps and the proxy are with their subjects.

mod chromium;
mod crashes;
mod firefox;
