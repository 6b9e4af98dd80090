//! The stored format.

mod common;

use bytes::Bytes;
use common::{seeded, settings};
use handstamp_core::{
    config::Config,
    credential::{Handle, Secret, lifecycle::Stage},
    format::FormatError,
    record::{
        Binding, BindingStage, DeviceRecord, HandedOut, KeyRecord, KeyUse, ProofCookie, PublicKey,
        Record, Replacement, SessionRecord, Started,
        data::Data,
        incident::{Report, TheftReason},
        lifespan::{Absence, Authentication, Client, Ending, Identity, OwnLimits},
        login::{LoginId, list_of},
    },
    rules::theft::incidents::surplus,
    time::Moment,
};
use proptest::{collection::vec, prelude::*};

fn handle(byte: u8) -> Handle {
    Handle::from_bytes([byte; 32])
}

/// A new session and a new key, with one change for each bit of `changes`.
fn records(changes: u32) -> [Record; 2] {
    let settings = settings(Config::new());
    let at = Moment {
        timing: &settings.timing,
        arrived: 5,
        now: 5,
    };
    let identity = Identity {
        user: "ann".into(),
        at: 5,
        by: Authentication::Remembered,
    };
    let mut session = SessionRecord::new(
        Secret::new([1; 32]),
        Client::default(),
        Default::default(),
        at,
    );
    let mut key = KeyRecord::new(Secret::new([1; 32]), identity.clone(), handle(1), at);
    let left = Replacement {
        until: 9,
        asker: None,
        contested: true,
        by_login: false,
        emptied: None,
    };
    let stages = [
        Stage::Seen(None),
        Stage::Offered { ignored: 0 },
        Stage::Due,
        Stage::Kept([1; 11], 7),
        Stage::Pinned([1; 11]),
    ];
    for bit in (0..32).filter(|bit| changes >> bit & 1 == 1) {
        match bit {
            0..5 => (session.ids.stage, session.ids.current) = (stages[bit], 1),
            5..10 => (key.keys.stage, key.keys.current) = (stages[bit - 5], 1),
            10 => session.identity = Some(identity.clone()),
            11 => session.replaced = Some(left),
            12 => {
                session.replaced = Some(Replacement {
                    emptied: Some(Absence::Unknown),
                    ..left
                })
            }
            13 => {
                session.life.ended = Some(Ending {
                    why: Absence::Revoked,
                    at: 8,
                })
            }
            14 => session.joined = Some(LoginId::named_after(handle(2))),
            15 => session.delivery = Some(session.ids),
            16 => {
                session.key_use = Some(KeyUse {
                    generation: Some(1),
                    along: None,
                    due: 0,
                })
            }
            17 => session.handed_out = HandedOut::Again(5),
            18 => session.rival_from = Some(9),
            19 => (session.key, session.predecessor) = (Some(handle(3)), Some(handle(4))),
            20 => (key.started, key.next_number) = (Some(Started { number: 0, by: 0 }), 1),
            21 => key.retired = Some(9),
            22 => key.opened = Some(9),
            23 => key.joined = Some(LoginId::named_after(handle(2))),
            _ => {
                key.life.ended = Some(Ending {
                    why: Absence::LoggedOut,
                    at: 8,
                })
            }
        }
    }
    [session.into(), key.into()]
}

/// One head in each format.
fn heads() -> [Bytes; 2] {
    [0, 1 << 1].map(|changes| records(changes)[0].encode())
}

fn data() -> Data {
    let mut data = Data::default();
    data.insert("k", b"1".to_vec());
    data.insert("", Vec::new());
    data.flash("a".into(), "b".into());
    data.opaque = Bytes::from_static(b"\xff");
    data
}

/// `body` in a sound envelope.
fn sealed_as(version: u8, body: &[u8]) -> Bytes {
    let summed = [&[version], body].concat();
    [&summed[..], &crc32fast::hash(&summed).to_le_bytes()]
        .concat()
        .into()
}

fn sealed(body: &[u8]) -> Bytes {
    sealed_as(1, body)
}

#[test]
fn what_is_written_is_read_back() {
    assert_eq!(heads().map(|head| head[0]), [1, 2]);
    assert_eq!(
        data().encode(),
        sealed(b"\x02\0\0\x01k\x011\x01\x01a\x01b\x01\xff")
    );
    for data in [data(), Data::default()] {
        assert_eq!(Data::decode(&data.encode()), Ok(data));
    }
}

#[test]
fn damage_and_newer_formats_are_told_apart() {
    for stored in heads() {
        for at in 0..stored.len() {
            let mut altered = stored.to_vec();
            altered[at] ^= 8;
            let expected = if at == 0 {
                FormatError::Newer(altered[0])
            } else {
                FormatError::Damaged
            };
            assert_eq!(Record::decode(&altered).unwrap_err(), expected);
            assert_eq!(
                Record::decode(&stored[..at]).unwrap_err(),
                FormatError::Damaged
            );
        }
    }
    // Spare bytes, and a length that no memory could hold.
    for body in [&b"\0\0\0\0"[..], b"\xff\xff\xff\xff\xff\xff\xff\xff\x7f"] {
        assert_eq!(Data::decode(&sealed(body)), Err(FormatError::Damaged));
    }
}

/// The incidents that go, of these by user and record, in the order of their arrival. The first has expired.
fn dropped(incidents: impl IntoIterator<Item = (String, u8)>, max: usize) -> Vec<usize> {
    let report = |(at, (user, record)): (usize, (String, u8))| Report {
        at: at as u64,
        expires: if at == 0 { 50 } else { 99 },
        reason: TheftReason::ObsoleteId,
        record: handle(record),
        user: Some(user),
        client: Client::default(),
    };
    let reports: Vec<_> = incidents.into_iter().enumerate().map(report).collect();
    let name = |at: u64| Handle::from_bytes(std::array::from_fn(|i| at.to_le_bytes()[i % 8]));
    let mut gone = surplus(
        reports
            .iter()
            .map(|report| (name(report.at), report))
            .collect(),
        max,
        50,
    );
    gone.sort();
    (0..reports.len())
        .filter(|&at| gone.binary_search(&name(at as u64)).is_ok())
        .collect()
}

#[test]
fn alarms_push_out_no_other_evidence() {
    let one_noisy = (0..14).map(|at| (if at < 2 { "quiet" } else { "noisy" }.to_owned(), at));
    assert_eq!(dropped(one_noisy, 12), [0, 2, 3]);
    let ten_noisy = (0..1000).map(|at| (format!("noisy{}", at % 10), 9));
    let quiet = [("quiet".to_owned(), 0), ("quiet".to_owned(), 1)];
    assert_eq!(dropped(quiet.into_iter().chain(ten_noisy), 1000), [0, 3]);
    let repeats = (0..13).map(|at| ("robbed".to_owned(), at.min(2)));
    assert_eq!(
        dropped(repeats, 10),
        [0, 3, 4],
        "a thief's own alarms go before the first about each record"
    );
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_head_is_read_back_whole_from_either_format(bits in vec(0..25_u32, 0..5)) {
        for record in records(bits.iter().fold(0, |changes, bit| changes | 1 << bit)) {
            prop_assert_eq!(Record::decode(&record.encode()), Ok(record));
        }
    }

    #[test]
    fn any_bytes_are_refused_or_read_soundly(edits in vec((any::<usize>(), any::<u8>()), 1..5)) {
        let timing = settings(Config::new()).timing.clone();
        for stored in heads().into_iter().chain([data().encode()]) {
            let mut body = stored[1..stored.len() - 4].to_vec();
            let len = body.len();
            edits.iter().for_each(|&(at, byte)| body[at % len] = byte);
            if let Ok(Record::Session(session)) = Record::decode(&sealed_as(stored[0], &body)) {
                prop_assert!(session.expires(&timing) <= session.life.deadline);
            }
            if let Ok(data) = Data::decode(&sealed(&body)) {
                prop_assert_eq!(Data::decode(&data.encode()), Ok(data));
            }
        }
    }
}

#[test]
fn heads_of_format_3_keep_their_limits() {
    let limits = OwnLimits {
        idle: Some(120_000),
        absolute: None,
    };
    let mut expected = records(1 << 10);
    if let [Record::Session(session), Record::Key(key)] = &mut expected {
        (session.limits, key.limits) = (limits, limits);
    }
    assert_eq!(stored_heads("v3"), expected);
    assert_eq!(Record::decode(&expected[0].encode()).unwrap(), expected[0]);
}

#[test]
fn heads_of_format_4_keep_their_ties() {
    let secret = Secret::new([2; 32]);
    let cookie = ProofCookie {
        identifier: "hs-1".into(),
        name: "id-proof".into(),
        attributes: "Path=/".into(),
    };
    let binding = |stage| {
        Some(Box::new(Binding {
            secret: secret.clone(),
            stage,
        }))
    };
    let mut expected = records(1 << 10).to_vec();
    if let [Record::Session(session), Record::Key(key)] = &mut expected[..] {
        session.binding = binding(BindingStage::Offered(9, cookie.clone()));
        key.binding = binding(BindingStage::Confirmed(7));
    }
    for key in [
        PublicKey::Es256(vec![4; 65]),
        PublicKey::Rs256(vec![5; 8], vec![1, 0, 1]),
    ] {
        expected.push(
            DeviceRecord {
                secret: secret.clone(),
                key,
                cookie: cookie.clone(),
                lists: vec![list_of("ann")],
                confirmed: Some(7),
                expires: 99,
            }
            .into(),
        );
    }
    assert_eq!(stored_heads("v4"), expected);
}

/// Each of these files holds heads in hexadecimal, and is never written again.
fn stored_heads(version: &str) -> Vec<Record> {
    let root = env!("CARGO_MANIFEST_DIR");
    let stored =
        std::fs::read_to_string(format!("{root}/../../tests/fixtures/{version}/heads.txt"));
    let open = |line| Record::decode(&hex::decode(line).unwrap()).unwrap();
    stored.unwrap().lines().map(open).collect()
}
