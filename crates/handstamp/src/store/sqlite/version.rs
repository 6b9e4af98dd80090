//! Which versions of SQLite are fit for a store. An app's other dependencies decide which one is built in.

pub(super) const REMEDY: &str =
    "let Cargo choose a newer libsqlite3-sys, with SQLite 3.51.3 or later, or use another store";

/// What can go wrong with this version, if anything is known.
pub(super) fn risk(version: i32) -> Option<&'static str> {
    let is_mended = matches!(version, 3_044_006..3_045_000 | 3_050_007..3_051_000 | 3_051_003..);
    (!is_mended).then_some(
        "this SQLite has the WAL-reset bug, which in rare cases corrupts a database that several processes write to",
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_wal_reset_bug_is_known_by_version() {
        let is_risky = |version| super::risk(version).is_some();
        assert!(
            [3_044_005, 3_046_000, 3_050_006, 3_051_002]
                .into_iter()
                .all(is_risky)
        );
        assert!(
            ![3_044_006, 3_050_007, 3_051_003, 3_052_000]
                .into_iter()
                .any(is_risky)
        );
    }
}
