use super::*;

/// Each text has its fault on its second line.
#[track_caller]
fn assert_refused(cases: &[(&str, &str)]) {
    for (text, expected) in cases {
        let error = try_compile(text).expect_err(text);
        assert!(error.message.contains(expected), "{text}: {error}");
        assert_eq!((&*error.file, error.line), ("a.idl", 2), "{text}: {error}");
    }
}

#[test]
fn preprocessing() {
    assert_refused(&[
        ("\n/* a\nb", "unterminated comment"),
        ("\n#ifdef A\n\n", "unterminated `#if`"),
        ("\n#endif", "without `#if`"),
        ("#if 0 /*\n*/ + 1 / 0\n#endif", "division by zero"),
        ("\n#if 1 2\n#endif", "expected an operator"),
        ("\n#error too old, sorry", "#error too old, sorry"),
        ("\n#includ <a>", "unknown directive `includ`"),
        ("\n#include <gone.idl>", "cannot find the included file `gone.idl`"),
        ("\n#include <locked.idl>", "permission denied"),
        ("\n#include", "needs a file"),
        ("#define F(a) a\nF(1, 2)", "takes 1 arguments, not 2"),
        ("#define F(a) a\nF(1", "has no `)`"),
        ("#define F(...)\nF(1)", "is not supported"),
        ("#define T Unknown\ntypedef T A;", "`Unknown` is not declared"),
        ("\n#pragma ID A \"a\"", "`A` is not declared"),
        ("interface A;\n#pragma version A 1", "a version such as"),
        ("interface A; typeid A \"a\";\n#pragma ID A \"b\"", "already has the repository id"),
    ]);
}

#[test]
fn names() {
    assert_refused(&[
        ("module M { native T; };\ntypedef t A;", "did you mean `::M::T`?"),
        ("native T; module M { module N {};\ntypedef N::T A; };", "`N::T` is not declared"),
        ("struct S {};\nenum E { S };", "redefinition of `S`, which is declared at a.idl:1"),
        ("interface I {};\ninterface I {};", "redefinition of `I`"),
        ("struct S { long a;\nchar a; };", "redefinition of the member `a`"),
        ("\ntypedef long in;", "write `_in`"),
        ("exception E {};\ntypedef E A;", "is an exception"),
        (
            "interface A { native T; }; interface B { native T; };\ninterface C : A, B { T f(); };",
            "write `A::T` or `B::T`",
        ),
    ]);
}

#[test]
fn types_and_constants() {
    assert_refused(&[
        ("struct S {\nS s[2]; };", "`S` contains itself"),
        ("struct S { struct T {\nS s; } t; };", "`S` contains itself"),
        ("struct S; typedef S A;\nstruct T { A a; };", "`S` is not defined yet"),
        ("\nstruct S; interface I { S f(); };", "never defined"),
        ("union U switch (long) { case 1: long a;\ncase 2 - 1: long b; };", "label `case 2 - 1`"),
        ("union U switch (long) { default: long a;\ndefault: long b; };", "duplicate union label"),
        ("\nunion U switch (float) {};", "must switch on"),
        ("enum E { e }; enum F { f };\nunion U switch (E) { case f: long a; };", "own enumerators"),
        ("\nconst short A = 32768;", "32768 is out of range"),
        ("\nconst unsigned long A = -1;", "-1 is out of range"),
        ("\nconst long long A = 0xFFFFFFFFFFFFFFFF * 2;", "does not fit in 64 bits"),
        ("\nconst long A = 1 << 64;", "a shift must be"),
        ("\nconst long A = 1.5;", "must be an integer"),
        ("\nconst long A = 09;", "is not an integer"),
        ("\nconst char A = 'ab';", "is not one character"),
        ("\nconst string A = \"a;", "unterminated literal"),
        ("\ntypedef long A[0];", "the length of an array"),
        ("\ntypedef fixed<32, 0> A;", "from 1 to 31"),
        ("\ntypedef sequence<void> A;", "can be `void`"),
    ]);
}

#[test]
fn interfaces_and_grammar() {
    assert_refused(&[
        ("interface I {\noneway long f(); };", "is oneway"),
        ("interface I {\noneway void f(inout long a); };", "is oneway"),
        ("interface I {\nvoid f(long a); };", "expected `in`, `out` or `inout`"),
        ("interface I {\nvoid f() raises (I); };", "is not an exception"),
        ("interface A { void f(); };\ninterface B : A { void f(); };", "redefinition of `A::f`"),
        ("interface A;\ninterface A : A {};", "must be defined before"),
        ("struct S {};\ninterface A : S {};", "is not an interface"),
        ("local interface L {};\ninterface A : L {};", "only a local interface"),
        ("interface A {};\ninterface B {}; typeid B \"IDL:A:1.0\";", "both have the id"),
        ("\nmodule M {\nnative N;\n", "`M` is never closed"),
        ("\n};", "expected a definition"),
        ("\nimport Other;", "use `#include`"),
        ("struct S {\n@optional long a; };", "`@optional` changes the encoding"),
        ("\ntypedef map<long, long> M;", "IDL 4"),
    ]);
}

#[test]
fn an_error_names_the_file_that_has_it() {
    let refuse = |main| compile_files(&[("a", main), ("b", "\n\nnative N;")], 1, &[]).unwrap_err();
    assert_eq!(
        refuse("#include <b>\n#include <b>").to_string(),
        "b:3: redefinition of `N`, which is declared at b:3: the file needs an include guard"
    );
    assert!(refuse("#include <b>\n?").to_string().starts_with("a:2: "));
    assert_eq!(compile_files(&[], 0, &["=1"]).unwrap_err().file, "<defines>");
}
