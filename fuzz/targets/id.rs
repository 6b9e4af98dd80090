//! An ID has one spelling, and none that is invented opens a session.
#![no_main]

use handstamp_core::{
    config::Config,
    credential::{Handle, Id, Secret, Seed},
    record::SessionRecord,
    rules::credentials::verdict::{Verdict, judge_id},
    settings::Settings,
    time::Moment,
};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    let _ = String::from_utf8_lossy(text).parse::<Handle>();
    if let Some(id) = Id::parse(text) {
        assert_eq!(id.expose().as_bytes(), text);
        let timing = &Settings::new(Config::new()).unwrap().timing;
        let at = Moment {
            timing,
            arrived: 0,
            now: 0,
        };
        let seed = Seed {
            secret: Secret::new([1; 32]),
            locator: [2; 16],
        };
        let session = SessionRecord::new(
            seed.secret.clone(),
            Default::default(),
            Default::default(),
            at,
        );
        assert!(id == seed.first_id() || judge_id(&session, &id, at) == Verdict::Forged);
    }
});
