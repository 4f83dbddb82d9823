//! The validation of user-supplied names, which appear in metrics, pages, logs and spreadsheets.

const MAX_NAME_BYTES: usize = 255;

/// Whether `character` is one of Unicode's 66 noncharacters.
fn is_noncharacter(character: char) -> bool {
    matches!(character, '\u{fdd0}'..='\u{fdef}') || u32::from(character) & 0xfffe == 0xfffe
}

/// Rejects a `name` that is empty, is longer than 255 bytes, or contains a control character or a Unicode noncharacter.
/// The error is a message that gives the cause and the fix.
pub fn check_name(name: &str) -> Result<(), String> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(format!("a name has 1 to {MAX_NAME_BYTES} bytes, but this one has {}", name.len()));
    }
    let Some(character) =
        name.chars().find(|&character| character.is_control() || is_noncharacter(character))
    else {
        return Ok(());
    };
    let kind = if character.is_control() { "control character" } else { "noncharacter" };
    // C1 controls are what letters of an unknown code page, such as Mac Roman, decode to.
    let fix = if matches!(character, '\u{80}'..='\u{9f}') {
        "remove it, or save the file as UTF-8"
    } else {
        "remove it"
    };
    Err(format!("the name contains the {kind} U+{:04X}: {fix}", u32::from(character)))
}
