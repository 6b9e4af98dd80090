//! The stamps and marks of app IDs, and the names of users.

use handstamp_core::rules::app_id::{
    adoption::mark_handle,
    shape::{is_stamped, may_predate, stamp},
    user::{bytes_of, name_of},
};
use proptest::{prelude::*, test_runner::RngSeed};

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), ..ProptestConfig::default() })]

    #[test]
    fn a_stamp_keeps_the_shape_and_survives_other_spellings(id in "[0-9a-v]{26,64}") {
        let stamped = stamp(id.clone(), 5);
        prop_assert!(may_predate(&id) && !may_predate(&stamped));
        prop_assert_eq!((stamped.len(), &stamped[..20]), (id.len(), &id[..20]));
        for spelling in [stamped.to_uppercase(), format!("app-{stamped}"), format!("{stamped}0")] {
            prop_assert!(is_stamped(&spelling));
        }
        prop_assert_eq!(mark_handle(&id), mark_handle(&format!("{}-", id.to_uppercase())));
    }

    #[test]
    fn an_id_with_too_few_bits_stays_as_it_is(id in "[0-9a-f]{0,29}") {
        prop_assert_eq!(stamp(id.clone(), 4), id);
    }

    #[test]
    fn any_bytes_are_a_name_of_their_own(
        pieces in prop::collection::vec(prop::sample::select(vec![&b"m"[..], b"f", b"c", b"\xfc", b"\xc3", b"\xbc", "\u{fffd}".as_bytes()]), 0..8)
    ) {
        let bytes = pieces.concat();
        prop_assert_eq!(bytes_of(&name_of(&bytes)), bytes);
    }

    #[test]
    fn a_name_in_utf8_stays_as_it_is(name in "[g-zäß\u{fffd}]{0,12}") {
        prop_assert_eq!(name_of(name.as_bytes()), &name[..]);
    }

    #[test]
    fn only_plain_text_is_adopted(start in "[a-z]{8}", odd in "[ /\\x00é\\u{212a}]") {
        prop_assert!(may_predate(&start) && !may_predate(&(start + &odd)));
    }
}

/// IDs that have been issued must stay known.
#[test]
fn the_stamp_is_a_fixed_format() {
    let id = "0123456789abcdef0123456789abcdef";
    assert_eq!(stamp(id.into(), 4), "0123456789abcdef0123456789178d00");
}
