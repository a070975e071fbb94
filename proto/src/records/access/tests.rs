use proptest::prelude::*;

use super::*;
use crate::{
    basics::signed::SecretKey,
    fixtures::{descriptor, key, node, seeded},
};

fn grant(number: u64, may_record: bool, issued_ms: u64) -> Signed<Grant> {
    let grant = Grant { node: node(number), may_record, issued_ms, expires_ms: issued_ms + 100 };
    key().sign(&descriptor().id(), grant)
}

fn revocation(number: u64, at_ms: u64) -> Signed<Revocation> {
    key().sign(&descriptor().id(), Revocation { node: node(number), at_ms })
}

#[test]
fn a_grant_holds_for_its_own_peer_and_channel_until_it_ends() {
    let (book, public, id, given) =
        (Book::default(), key().public(), descriptor().id(), grant(1, false, 10));
    assert_eq!(book.check_shown((&public, &id), &node(1), &given, 109), Ok(()));
    assert_eq!(book.check_shown((&public, &id), &node(1), &given, 110), Err(Refusal::Expired(110)));
    assert_eq!(book.check_shown((&public, &id), &node(2), &given, 50), Err(Refusal::OtherPeer));
    assert_eq!(
        book.check_shown((&public, &ChannelId([0; 32])), &node(1), &given, 50),
        Err(Refusal::Forged)
    );
    assert_eq!(book.may_watch(&node(1), None, 50), Err(Refusal::NoGrant));
    assert!(!Book::default().add_grant(given));
}

#[test]
fn a_revocation_ends_earlier_grants_and_no_later_one() {
    let mut book = Book::default();
    assert!(book.add_grant(grant(1, true, 10)) && book.add_revocation(revocation(1, 10)));
    assert_eq!(
        book.may_watch(&node(1), Some(&grant(1, false, 5)), 50),
        Err(Refusal::Revoked(revocation(1, 10)))
    );
    assert_eq!(
        book.may_watch(&node(1), Some(&grant(1, false, book.next_ms(&node(1)))), 50),
        Ok(())
    );
    assert!(book.may_record(&node(1), 50).is_err());
}

#[test]
fn a_book_with_a_forged_line_is_refused() {
    let (mut book, id) = (Book::default(), descriptor().id());
    book.add_grant(grant(1, true, 10));
    let known = book.clone();
    assert!(book.is_from(&key().public(), &id, &Book::default()));
    book.add_revocation(
        SecretKey::from_seed([2; 32]).sign(&id, Revocation { node: node(1), at_ms: 20 }),
    );
    assert!(!book.is_from(&key().public(), &id, &known));
}

#[test]
fn a_channel_only_gets_stricter_and_says_so_in_its_signed_revision() {
    let invited = descriptor().restrict(&key(), Access::Invited);
    let closed = invited.restrict(&key(), Access::Closed);
    assert!(invited.supersedes(&descriptor()) && closed.supersedes(&invited));
    let later_open = descriptor().revise(&key(), descriptor().settings()).unwrap();
    assert!(!later_open.supersedes(&invited));
    let revised = closed.revise(&key(), closed.settings()).unwrap().restrict(&key(), Access::Open);
    assert_eq!(
        [descriptor(), invited, revised].map(|it| it.access()),
        [Access::Open, Access::Invited, Access::Closed]
    );
}

#[test]
fn a_grant_file_survives_wrapping_and_not_damage() {
    let file = GrantFile {
        id: descriptor().id(),
        key: key().public(),
        name: "news".into(),
        addresses: Vec::new(),
        grant: grant(1, true, 10),
    };
    let text = file.to_string();
    assert_eq!(format!("\n{}\r\n {}\n", &text[..60], &text[60..]).parse(), Ok(file.clone()));
    assert!(text[..text.len() - 4].parse::<GrantFile>().is_err());
    assert!(GrantFile { id: ChannelId([0; 32]), ..file }.to_string().parse::<GrantFile>().is_err());
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn books_merge_to_the_same_in_any_order(lines in prop::collection::vec((0..3u64, any::<bool>(), 0..5u64), 0..8)) {
        let page = |(number, is_grant, at_ms): &(u64, bool, u64)| {
            let mut book = Book::default();
            if *is_grant { book.add_grant(grant(*number, true, *at_ms)) } else { book.add_revocation(revocation(*number, *at_ms)) };
            book
        };
        let (mut forward, mut back) = (Book::default(), Book::default());
        for (one, other) in lines.iter().zip(lines.iter().rev()) {
            forward.merge(page(one));
            back.merge(page(other));
        }
        prop_assert_eq!((forward.digest(), &forward), (back.digest(), &back));
        prop_assert!(!forward.merge(back));
    }
}
