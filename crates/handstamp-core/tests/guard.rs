//! Stamps and marks of the IDs that PHP's guard issues.

use handstamp_core::rules::guard::{is_stamped, mark_handle, may_predate, stamp};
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
