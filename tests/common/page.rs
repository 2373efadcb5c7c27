//! Finds the examples on a page of the manual.
//!
//! An example is a `$ ` command in a `console` block, followed by what it prints. A command goes on
//! to the next line after `\` or `|`, and through a `<<'EOF'` document.

pub struct Example<'a> {
    pub line_number: usize,
    pub command: String,
    pub output: Vec<&'a str>,
    /// Whether its block comes right after the comment `<!-- varies -->`.
    #[allow(dead_code, reason = "only the tutorial has output that varies")]
    pub varies: bool,
}

pub fn examples(page: &str) -> Vec<Example<'_>> {
    let (mut examples, mut lines) = (Vec::<Example<'_>>::new(), page.lines().zip(1..));
    while let Some((_, fence_number)) = lines.find(|(line, _)| *line == "```console") {
        let varies = page.lines().take(fence_number - 1).last() == Some("<!-- varies -->");
        let mut block = lines.by_ref().take_while(|(line, _)| *line != "```");
        let earlier = examples.len();
        while let Some((line, line_number)) = block.next() {
            let Some(start) = line.strip_prefix("$ ") else {
                let example = examples[earlier..].last_mut();
                example.expect("a console block starts with a command").output.push(line);
                continue;
            };
            let mut command = start.to_owned();
            while command.ends_with(['\\', '|'])
                || command.contains("<<'EOF'") && !command.ends_with("\nEOF")
            {
                command.extend(["\n", block.next().expect("the command ends in its block").0]);
            }
            examples.push(Example { line_number, command, output: Vec::new(), varies });
        }
    }
    examples
}
