//! AMF0, the encoding of RTMP's commands.

use crate::media::remux::Fields;

const DEPTH: usize = 8;
const VALUES: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    Number(f64),
    Text(String),
    Object(Vec<(String, Value)>),
    /// Also stands for the kinds that no command needs.
    Null,
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl Value {
    pub(super) fn object<const N: usize>(fields: [(&str, Self); N]) -> Self {
        Self::Object(fields.map(|(name, value)| (name.into(), value)).into())
    }

    /// Nothing, unless it is text.
    pub(super) fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    /// The text of an object's field.
    pub(super) fn field(&self, wanted: &str) -> &str {
        let Self::Object(fields) = self else { return "" };
        fields.iter().find(|(name, _)| name == wanted).map_or("", |(_, value)| value.text())
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let text = |text: &str, out: &mut Vec<u8>| {
            let bytes = &text.as_bytes()[..text.len().min(u16::MAX.into())];
            out.extend((bytes.len() as u16).to_be_bytes().iter().chain(bytes));
        };
        match self {
            Self::Number(number) => out.extend([0].into_iter().chain(number.to_be_bytes())),
            Self::Text(it) => {
                out.push(2);
                text(it, out);
            }
            Self::Object(fields) => {
                out.push(3);
                for (name, value) in fields {
                    text(name, out);
                    value.write(out);
                }
                out.extend([0, 0, 9]);
            }
            Self::Null => out.push(5),
        }
    }
}

/// The values of a message, as far as they can be read.
pub(super) fn read(bytes: &[u8]) -> Vec<Value> {
    let (mut fields, mut left) = (Fields(bytes), VALUES);
    std::iter::from_fn(|| value(&mut fields, DEPTH, &mut left)).collect()
}

fn value(fields: &mut Fields<'_>, depth: usize, left: &mut usize) -> Option<Value> {
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let depth = depth.checked_sub(1)?;
    *left = left.checked_sub(1)?;
    Some(match fields.number(1)? {
        0 => Value::Number(f64::from_be_bytes(fields.array()?)),
        1 => fields.bytes(1).map(|_| Value::Null)?,
        2 => Value::Text(text(fields.counted(2)?)),
        kind @ (3 | 8) => {
            let (_, mut all) = (fields.bytes(if kind == 8 { 4 } else { 0 })?, Vec::new());
            while let Some(name) = Some(fields.counted(2)?).filter(|it| !it.is_empty()) {
                all.push((text(name), value(fields, depth, left)?));
            }
            fields.bytes(1).map(|_| Value::Object(all))?
        }
        5 | 6 => Value::Null,
        10 => (0..fields.number(4)?)
            .try_fold(Value::Null, |null, _| value(fields, depth, left).and(Some(null)))?,
        11 => fields.bytes(10).map(|_| Value::Null)?,
        12 => Value::Text(text(fields.counted(4)?)),
        _ => return None,
    })
}
