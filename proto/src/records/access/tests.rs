use std::sync::Arc;

use proptest::prelude::*;

use super::*;
use crate::{
    basics::{
        id::{ChannelId, NodeId},
        signed::SecretKey,
    },
    fixtures::{descriptor, key, node, seeded},
};

fn secret(number: u8) -> SecretKey {
    SecretKey::from_seed([number; 32])
}

fn book() -> Book {
    Book::new(descriptor().id(), key().public())
}

fn lineage(books: &[&Book]) -> Lineage {
    Lineage(books.iter().map(|it| Arc::new((*it).clone())).collect())
}

/// It lasts from 10 to 100.
fn invite(book: &Book, issuer: &SecretKey, right: Right) -> Ticket {
    let name = "aunt".into();
    Ticket::issue((book.id, issuer), secret(20), |guest| Invitation {
        guest,
        right,
        name,
        issued_ms: 10,
        expires_ms: 100,
    })
}

fn revoke(book: &mut Book, key: &SecretKey, node: NodeId, at_ms: u64) {
    assert!(book.revoke(key.sign(&book.id, Revocation { node, at_ms })));
}

/// A channel, and the publisher that it is a part of.
fn covered() -> (Book, Book) {
    let (mut part, whole) = (book(), secret(7).public());
    assert!(part.cover((Kind::Channel, &key()), (Kind::Publisher, &secret(7))));
    (part, Book::new(ChannelId::of_publisher(&whole), whole))
}

#[test]
fn a_pass_has_the_right_of_its_invitation_until_that_ends() {
    let books = lineage(&[&book()]);
    for right in [Right::Watch, Right::Record, Right::Source] {
        let ticket = invite(&book(), &key(), right);
        let (pass, brief) = (ticket.pass(node(1), true), ticket.pass(node(1), false));
        assert!(books.is_sound(&pass));
        assert_eq!([&pass, &brief].map(|it| books.judge(it, 99)), [Ok(right), Ok(Right::Watch)]);
        assert_eq!(books.judge(&pass, 100), Err(Refusal::Expired(100)));
    }
}

#[test]
fn no_guest_can_sign_itself_more() {
    let (books, id) = (lineage(&[&book()]), descriptor().id());
    assert!(!books.is_sound(&invite(&book(), &secret(9), Right::Record).pass(node(1), true)));
    let honest = invite(&book(), &key(), Right::Watch).pass(node(1), true);
    let grant = Grant { node: node(1), may_record: true, issued_ms: 50, expires_ms: 999 };
    let greedy = Pass { grant: secret(20).sign(&id, grant.clone()), ..honest.clone() };
    assert_eq!((books.is_sound(&greedy), books.judge(&greedy, 0)), (true, Ok(Right::Watch)));
    assert_eq!((greedy.issued_ms(), greedy.expires_ms()), (10, 100));
    let copied = Pass { grant: secret(21).sign(&id, grant.clone()), ..honest };
    assert!(
        !books.is_sound(&copied)
            && !books.is_sound(&Pass::granted(id, secret(20).sign(&id, grant)))
    );
}

#[test]
fn an_invitation_and_a_peer_are_each_revoked_on_their_own() {
    let ticket = invite(&book(), &key(), Right::Record);
    let passes = [1, 2].map(|it| ticket.pass(node(it), true));
    let verdicts = |holder, at_ms| {
        let mut book = book();
        revoke(&mut book, &key(), holder, at_ms);
        passes.each_ref().map(|it| lineage(&[&book]).judge(it, 50))
    };
    assert_eq!(verdicts(node(1), 30), [Err(Refusal::Revoked(30)), Ok(Right::Record)]);
    assert_eq!(verdicts(ticket.invitation().holder(), 30), [Err(Refusal::Revoked(30)); 2]);
    assert_eq!(verdicts(node(1), 9), [Ok(Right::Record); 2], "a later invitation lets it back");
}

#[test]
fn a_narrowed_ticket_opens_one_part_and_ends_with_the_wider_one() {
    let (part, mut whole) = covered();
    let wide = invite(&whole, &secret(7), Right::Source);
    let narrow = wide.narrow((part.id, part.key), Right::Watch).unwrap();
    let pass = narrow.pass(node(1), true);
    assert!(lineage(&[&part, &whole]).is_sound(&pass) && !lineage(&[&part]).is_sound(&pass));
    assert_eq!(lineage(&[&part, &whole]).judge(&pass, 0), Ok(Right::Watch));
    let widened = narrow.narrow((whole.id, whole.key), Right::Source).unwrap();
    assert!(!lineage(&[&whole]).is_sound(&widened.pass(node(1), true)));
    revoke(&mut whole, &secret(7), wide.invitation().holder(), 30);
    assert_eq!(lineage(&[&part, &whole]).judge(&pass, 0), Err(Refusal::Revoked(30)));
}

#[test]
fn the_usual_ticket_is_the_same_until_it_is_revoked() {
    let id = descriptor().id();
    let usual = |revoked: Option<NodeId>| {
        Ticket::usual((id, &key()), Right::Watch, |it| Some(*it) == revoked)
    };
    assert_eq!(usual(None).spell(), usual(None).spell());
    assert_ne!(usual(Some(usual(None).invitation().holder())).spell(), usual(None).spell());
}

#[test]
fn a_stranger_is_shown_nothing_of_a_book_and_a_revoked_peer_only_its_revocation() {
    let (mut book, pass) = (book(), invite(&book(), &key(), Right::Record).pass(node(1), true));
    book.add(pass.clone());
    [1, 2].into_iter().for_each(|it| revoke(&mut book, &key(), node(it), 30));
    assert_eq!(lineage(&[&book]).evidence(&[]), []);
    let mut own = self::book();
    revoke(&mut own, &key(), node(1), 30);
    assert_eq!(lineage(&[&book]).evidence(&[pass]), [own]);
}

#[test]
fn a_peers_book_gives_only_what_the_key_has_signed() {
    let (mut forged, mut own) = (book(), book());
    forged.set_public(&secret(9), true, 5);
    forged.cover((Kind::Channel, &secret(9)), (Kind::Publisher, &secret(7)));
    forged.vouch(invite(&book(), &secret(9), Right::Record).invitation().clone());
    revoke(&mut forged, &secret(9), node(1), 30);
    own.merge(&forged, true);
    assert_eq!(own, book());
}

#[test]
fn a_grant_file_survives_wrapping_and_not_damage() {
    let (id, grant) = (
        descriptor().id(),
        Grant { node: node(1), may_record: true, issued_ms: 10, expires_ms: 100 },
    );
    let file = GrantFile {
        id,
        key: key().public(),
        name: "news".into(),
        addresses: Vec::new(),
        grant: key().sign(&id, grant),
    };
    let text = file.to_string();
    assert_eq!(format!("\n{}\r\n {}\n", &text[..60], &text[60..]).parse(), Ok(file.clone()));
    assert!(text[..text.len() - 4].parse::<GrantFile>().is_err());
    assert!(GrantFile { id: ChannelId([0; 32]), ..file }.to_string().parse::<GrantFile>().is_err());
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn books_merge_to_the_same_in_any_order(changes in prop::collection::vec((0..3u64, 0..4u64), 1..8)) {
        let change = |&(kind, at_ms): &(u64, u64)| {
            let mut book = covered().0;
            if at_ms % 2 == 0 { revoke(&mut book, &key(), node(kind), at_ms) } else { book.set_public(&key(), kind == 0, at_ms) }
            book
        };
        let (mut one, mut other) = (book(), book());
        changes.iter().for_each(|it| one.merge(&change(it), true));
        changes.iter().rev().for_each(|it| other.merge(&change(it), true));
        prop_assert_eq!((one.digest(), one.covers().count()), (other.digest(), 1));
        prop_assert_eq!(one, other);
    }

    #[test]
    fn a_ticket_reads_back_and_a_damaged_one_does_not(at in any::<usize>(), cut in 1..40usize) {
        let (part, whole) = covered();
        let ticket = invite(&whole, &secret(7), Right::Record).narrow((part.id, part.key), Right::Record).unwrap();
        let text = ticket.spell();
        prop_assert_eq!(Ticket::read(part.id, &text).unwrap().pass(node(1), true), ticket.pass(node(1), true));
        let (mut bytes, at) = (text.clone().into_bytes(), at % text.len());
        bytes[at] = if bytes[at] == b'A' { b'B' } else { b'A' };
        for damaged in [&String::from_utf8(bytes).unwrap(), &text[..text.len() - cut], &text.replace("record.", "source.")] {
            prop_assert!(Ticket::read(part.id, damaged).is_err());
        }
        prop_assert!(Ticket::read(whole.id, &text).is_err());
    }
}
