use super::*;

fn names(schema: &Schema) -> String {
    join(schema.interfaces.iter().map(|interface| interface.scoped_name.clone()))
}

#[test]
fn comments_continuations_and_line_ends() {
    let text = "\u{feff}inter\\\r\nface /* é\r\n */ A {}; // not \\\r\n interface B {};\r\n\
        const string S = \"// /*\";\r  #  define X /* a\n b */ C\ninterface X {};";
    assert_eq!(names(&schema(text)), "A, C");
    assert_eq!(try_compile(&format!("{text}\n?")).unwrap_err().line, 9);
}

#[test]
fn conditions() {
    for (condition, expected) in [
        ("defined ONE && defined(TWO) && !defined(OTHER)", true),
        ("ONE + TWO == 3", true),
        ("OTHER", false),
        ("OTHER && 1 / OTHER", false),
        ("TWO > 2 || -1 >= 0 || ~0 != -1", false),
        ("ONE ? 0x10UL >> 4 : 1 / 0", true),
        ("'a' < 'b'", true),
    ] {
        let text = format!("#if {condition}\ninterface Y {{}};\n#endif");
        let schema = compile_files(&[("a", &text)], 1, &["ONE", "TWO=1+1"]).unwrap();
        assert_eq!(schema.interfaces.len() == 1, expected, "{condition}");
    }
}

#[test]
fn only_the_first_true_branch_counts() {
    let text = "#if 0
        it's not IDL
        #if ? \n #error no \n #else \n #nonsense \n #endif
        #elif 1
        #ifdef X \n interface A {}; \n #else \n interface B {}; \n #endif
        #elif 1 / 0
        #else
        interface C {};
        #endif";
    assert_eq!(names(&schema(text)), "B");
}

#[test]
fn macros() {
    let text = "#define A B
        #define B A
        #define JOIN(a, b) a ## b
        #define CALL JOIN
        #define QUOTE(a) #a
        #define DECLARE(name, body) interface name body;
        #define NOTHING()
        #define UNUSED(...) __VA_ARGS__
        interface A {}; NOTHING()
        DECLARE(CALL(C, 1),
                { void f(in long a, in long b); })
        DECLARE(JOIN(, JOIN), {})
        #undef B
        #pragma prefix QUOTE(x.y)
        interface A {};";
    assert_eq!(
        interface_ids(&schema(text)),
        ["IDL:A:1.0", "IDL:C1:1.0", "IDL:JOIN:1.0", "IDL:x.y/B:1.0"]
    );
}

#[test]
fn includes_are_asked_for_as_they_are_written() {
    let text = "#include <a//b.idl>\n#include \"c\\d.idl\" // why\n#define F <e.idl>\n#include F";
    let mut asked = Vec::new();
    compile(&[Source { name: "main".into(), text: text.into() }], &[], &mut |include| {
        asked.push(format!("{} {} {}", include.path, include.is_quoted, include.from));
        Ok(Some(Source { name: include.path.into(), text: String::new() }))
    })
    .unwrap();
    assert_eq!(asked, ["a//b.idl false main", "c\\d.idl true main", "e.idl false main"]);
}

#[test]
fn a_file_is_declared_once() {
    let guarded = ("g", "#ifndef G\n#define G\n#include <g>\ninterface G_ {};\n#endif");
    let once = ("o", "#pragma once\ninterface O {};");
    let bare = ("b", "interface B {};");
    let main = ("m", "#include <g>\n#include <g>\n#include <o>\n#include <o>\n#include <b>");
    let included_first = compile_files(&[main, guarded, once, bare, bare], 5, &[]).unwrap();
    let listed_first = compile_files(&[guarded, once, bare, main], 4, &[]).unwrap();
    assert_eq!(names(&included_first), "G_, O, B");
    assert_eq!(included_first, listed_first);
}

#[test]
fn a_fragment_can_be_included_in_several_scopes() {
    let files = [
        ("a", "module A {\n#include <part>\n};"),
        ("b", "module B {\n#include <part>\n};"),
        ("part", "exception E {};"),
    ];
    assert_eq!(compile_files(&files, 2, &[]).unwrap().types.len(), 2);
}
