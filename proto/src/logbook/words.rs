//! Text as a search compares it: words with no case and no accents.

use icu_normalizer::DecomposingNormalizerBorrowed;

const WORD_BYTES: usize = 60;

/// Accents, and the vowel signs that Hebrew and Arabic mostly leave out. The marks of other scripts make other letters.
fn is_accent(letter: char) -> bool {
    matches!(letter, '\u{300}'..='\u{36f}' | '\u{591}'..='\u{5bd}' | '\u{5bf}' | '\u{5c1}' | '\u{5c2}' | '\u{640}' | '\u{64b}'..='\u{65f}' | '\u{670}' | '\u{ad}' | '\u{200c}'..='\u{200f}')
}

/// Thai, Lao, Burmese, Khmer, Japanese and Chinese have no spaces. Each letter counts as a word, so a word is a phrase.
fn stands_alone(letter: char) -> bool {
    matches!(letter, '\u{e00}'..='\u{eff}' | '\u{1000}'..='\u{109f}' | '\u{1780}'..='\u{17ff}' | '\u{3040}'..='\u{30ff}' | '\u{3400}'..='\u{9fff}' | '\u{20000}'..='\u{323af}')
}

pub fn words(text: &str) -> Vec<String> {
    let mut spaced = String::with_capacity(text.len());
    let plain = DecomposingNormalizerBorrowed::new_nfkd().normalize(text);
    for letter in plain.chars().filter(|it| !is_accent(*it)).flat_map(char::to_lowercase) {
        match letter {
            'a'..='z' | '0'..='9' => spaced.push(letter),
            // The mark that voices a kana belongs to it.
            '\u{3099}' | '\u{309a}' => spaced.insert(spaced.trim_end().len(), letter),
            _ if !letter.is_alphanumeric() => spaced.push(' '),
            'ς' => spaced.push('σ'),
            ..'\u{250}' => {
                spaced += &deunicode::deunicode_char(letter).unwrap_or(" ").to_lowercase()
            }
            // Korean joins endings to its words, so each syllable counts as one. These letters begin one.
            '\u{1100}'..='\u{115f}' => spaced.extend([' ', letter]),
            _ if stands_alone(letter) => spaced.extend([' ', letter, ' ']),
            _ => spaced.push(letter),
        }
    }
    spaced.split_whitespace().map(|it| it[..it.floor_char_boundary(WORD_BYTES)].into()).collect()
}
