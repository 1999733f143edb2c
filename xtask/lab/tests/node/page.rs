//! The fenced blocks of docs/kubernetes.md, each of which must be used once.

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::node::{Node, repository};

/// The one section that cannot be followed here.
const NOT_RUN: &str = "With a registry";

struct Block {
    heading: String,
    language: String,
    text: String,
}

pub struct Page<'a> {
    node: &'a Node,
    left: Vec<Block>,
}

impl<'a> Page<'a> {
    pub fn read(node: &'a Node) -> Result<Self> {
        let page = fs::read_to_string(repository("docs/kubernetes.md"))?;
        let (mut heading, mut left) = ("", Vec::new());
        for pair in page.split("```").collect::<Vec<_>>().chunks_exact(2) {
            let last = pair[0].lines().rfind(|line| line.starts_with('#'));
            heading = last.map_or(heading, |it| it.trim_start_matches(['#', ' ']));
            let (language, text) = pair[1].split_once('\n').context("an empty block")?;
            left.push(Block {
                heading: heading.into(),
                language: language.into(),
                text: text.into(),
            });
        }
        left.retain(|it| it.heading != NOT_RUN);
        Ok(Self { node, left })
    }

    /// The next block of that language under the heading.
    pub fn take(&mut self, heading: &str, language: &str) -> Result<String> {
        let is_it = |it: &Block| it.heading == heading && it.language == language;
        let place = self.left.iter().position(is_it);
        let place = place.with_context(|| format!("'{heading}' lacks a block of {language}"))?;
        let text = self.left.remove(place).text;
        print!("\n## {heading}\n{text}");
        Ok(text)
    }

    pub fn run(&mut self, heading: &str) -> Result<()> {
        let script = self.take(heading, "sh")?;
        print!("{}", self.node.sh(&script)?);
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        let left: Vec<_> = self.left.iter().map(|it| &it.heading).collect();
        ensure!(left.is_empty(), "blocks under {left:?} were not run");
        Ok(())
    }
}
