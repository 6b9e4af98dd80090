//! The PHP extension, mostly under php-fpm.

mod adoption;
mod apps;
mod compatible;
mod confined;
mod cookies;
mod csrf;
mod differential;
mod forms;
mod guard;
mod guard_harness;
mod guard_switch;
mod harness;
mod hosts;
mod late;
mod live_sites;
mod logins;
mod named;
mod reentry;
mod sessions;
mod short_way;
mod switches;
mod upgrade;
mod watch;
mod way_back;
mod ways_round;
mod workers;
