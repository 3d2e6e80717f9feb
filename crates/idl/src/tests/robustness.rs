use super::*;
use crate::pruning::{parts, types_in_operations};

const SAMPLE: &str = r#"#ifndef GUARD
#define GUARD
#include <orb.idl>
#define LIST(of) typedef sequence < of > of ## s ;
#pragma prefix "sample"
module M {
  const long N = ( 1 << 3 ) - ~ 2 * - 0x1 ; const char C = '\x41' ; const double D = 1.5e3 ;
  enum E { a , b } ; struct S ; LIST ( S ) /* é */
  struct S { Ss more ; fixed < 5 , 2 > f [ N ] [ 2 ] ; wstring < 4 > w ; } ;
  union U switch ( E ) { case a : default : S s ; case b : struct T { any x ; } t ; } ;
#if defined ( GUARD ) && 1 ? 2 % 3 : 0
  exception X { CORBA :: TypeCode t ; } ;
#else
#include "a.idl"
#endif
  valuetype V { public long v ; } ; native Handle ;
  interface A { attribute U u getraises ( X ) ; } ;
  interface B : :: M :: A {
    @key V f ( inout Ss s , out Object o ) raises ( X ) context ( "c" ) ; } ;
#pragma version B 1.1
  typeprefix A "t" ; typeid X "x" ;
} ;
#endif
"#;

fn mutate(random: &mut fastrand::Rng) -> String {
    let original: Vec<&str> = SAMPLE.split_inclusive([' ', '\n']).collect();
    let mut words = original.clone();
    for _ in 0..random.usize(1..4) {
        let (index, other) =
            (random.usize(..words.len()), original[random.usize(..original.len())]);
        match random.u8(..3) {
            0 => drop(words.remove(index)),
            1 => words.insert(index, other),
            _ => words[index] = other,
        }
    }
    let mut bytes = words.concat().into_bytes();
    let index = random.usize(..bytes.len());
    match random.u8(..8) {
        0 => bytes.truncate(index),
        1 | 2 => bytes[index] = random.u8(..),
        _ => {}
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

#[test]
fn mutated_idl_gives_an_error_or_a_sound_schema() {
    assert_eq!(schema(SAMPLE), schema(SAMPLE));
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..1000 {
        let text = mutate(&mut random);
        match try_compile(&text) {
            Ok(Schema { mut types, mut interfaces }) => {
                accepted += 1;
                let count = types.len();
                let mut ids =
                    types.iter_mut().flat_map(parts).chain(types_in_operations(&mut interfaces));
                assert!(ids.all(|id| (id.0 as usize) < count), "{text}");
            }
            Err(error) => assert!(error.file == "a.idl" && error.line > 0, "{text}: {error}"),
        }
    }
    assert!(accepted > 0);
}

#[track_caller]
fn assert_too_many(text: &str, what: &str) {
    let error = try_compile(text).unwrap_err();
    assert!(error.message.starts_with(&format!("too many {what}")), "{error}");
}

fn numbered(count: usize, line: impl Fn(usize, usize) -> String) -> String {
    (0..count).map(|number| line(number, number + 1) + "\n").collect()
}

#[test]
fn nesting_is_limited() {
    for (start, repeated) in [
        ("", "module M {"),
        ("", "struct S {"),
        ("", "union U switch ("),
        ("typedef ", "sequence<"),
        ("const long A = ", "1 | 1 ^ 1 & 1 << 1 + 1 * ("),
        ("const long A = ", "-"),
        ("#if ", "1 || 1 && 1 | 1 ^ 1 & 1 == 1 < 1 << 1 + 1 * ("),
        ("#if ", "!"),
        ("#if ", "1 ? 1 : "),
    ] {
        assert_too_many(&format!("{start}{}", repeated.repeat(500)), "levels of nesting");
    }
    assert_too_many(&"#if 1\n".repeat(100), "nested conditionals");
    assert_too_many("#include <a.idl>", "nested includes");
    let calls = format!("#define F(a) a\n{}{}", "F(".repeat(100), ")".repeat(100));
    assert_too_many(&calls, "nested macros");
    let chain = numbered(100, |this, next| format!("#define M{this} M{next}"));
    assert_too_many(&(chain + "M0"), "nested macros");
}

#[test]
fn growth_is_limited() {
    let doubling = numbered(40, |this, next| format!("#define M{this} M{next} M{next}"));
    assert_too_many(&(doubling + "M0"), "tokens");
    let long = format!("#define L \"{}\"\n{}", "a".repeat(10_000), "L ".repeat(2000));
    assert_too_many(&long, "bytes of text");
    assert_too_many(&"#include <orb.idl>\n".repeat(10_001), "includes");
    assert_too_many(&format!("typedef long A{};", "[1]".repeat(100_001)), "types");
    assert_too_many(&format!("native {};", "a".repeat(513)), "bytes in a name");
    let heirs = numbered(200, |this, next| format!("interface I{next} : I{this} {{}};"));
    assert_too_many(&format!("interface I0 {{}}; {heirs}"), "ancestors");
}
