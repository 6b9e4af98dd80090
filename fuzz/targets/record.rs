//! Whatever a store returns, reading it and running the rules on it does not panic.
#![no_main]

use std::sync::{Arc, LazyLock};

use handstamp_core::{
    config::Config,
    credential::{Id, Serial},
    format,
    plan::{Activity, Intent, Renew, Replace, Tombstone},
    record::{Record, data::Data, incident::Summary},
    rules::sessions::retention::Retention,
    settings::Settings,
};
use handstamp_simulation::engine::{Engine, Jar, Store};

static SETTINGS: LazyLock<Arc<Settings>> =
    LazyLock::new(|| Arc::new(Settings::new(Config::new()).unwrap()));

fn visit(record: &Record) {
    let secret = match record {
        Record::Session(session) => &session.secret,
        Record::Key(key) => &key.secret,
        _ => return,
    };
    for (generation, now) in [(0, 0), (1, 1 << 41), (u32::MAX, 1), (u32::MAX, u64::MAX)] {
        let id = Id::mint(
            secret,
            [0; 16],
            Serial {
                generation,
                nonce: [0; 11],
            },
        );
        let mut store = Store::from([(id.handle(), record.clone())]);
        let jar = Jar {
            id: Some(id.clone()),
            key: Some(id.clone()),
        };
        let mut engine = Engine::new(&mut store, &SETTINGS, &jar, now, now);
        engine.run(Intent::Open(Activity::Counts));
        engine.reply(Renew::Asked);
        engine.replace(Replace::Yes, 2);
        engine.run(Intent::LogOut(Some(id.handle()), Tombstone::Leave));
        for record in store.values() {
            let _ = (Retention::of(record, &SETTINGS.timing), record.encode());
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    assert!(Record::decode(input).is_err() || matches!(input[0], 1 | 2));
    for version in [1, 2] {
        // With a right checksum, which the fuzzer would never find.
        let summed = [&[version], input].concat();
        let bytes =
            bytes::Bytes::from([&summed[..], &crc32fast::hash(&summed).to_le_bytes()].concat());
        let _ = format::decode::<Vec<Summary>>(&bytes);
        if let Ok(data) = Data::decode(&bytes) {
            assert!(data.keys().all(|key| data.get(key).is_some()));
            assert!(Data::decode(&data.encode()).unwrap() == data);
        }
        if let Ok(record) = Record::decode(&bytes) {
            visit(&record);
        }
    }
});
