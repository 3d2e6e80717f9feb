//! Which types a message holds. GIOP names an operation, and not the interface that has it.

use std::collections::{BTreeMap, BTreeSet};

use quorate_idl::{Basic, Interface, Member, Name, Operation, Schema, Type, TypeId};

use super::{Options, Setting, cdr::Fault, giop::Status, ior, objects, walk::Walk};

pub(super) const OBJECT_ID: &str = "IDL:omg.org/CORBA/Object:1.0";
/// Operations of every object that only read.
pub(super) const QUESTIONS: [&str; 4] =
    ["_is_a", "_non_existent", "_not_existent", "_repository_id"];

#[derive(Debug)]
pub(super) struct Catalogue {
    /// Its last interface is `CORBA::Object`.
    schema: Schema,
    /// The interfaces that have an operation of each name, and its place in each.
    operations: BTreeMap<String, Vec<(usize, usize)>>,
    interfaces: BTreeMap<String, usize>,
    exceptions: BTreeMap<String, usize>,
    /// The repository ids of the objects that the service's file names, by key.
    objects: BTreeMap<Vec<u8>, String>,
    system_exception: Vec<Member>,
    forward: Vec<Member>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Found<'a> {
    pub(super) interface: &'a Interface,
    pub(super) operation: &'a Operation,
    /// No other interface could be meant.
    pub(super) is_certain: bool,
}

/// Whether a scoped name ends with another.
pub(super) fn is_called(scoped_name: &str, name: &str) -> bool {
    let rest = scoped_name.strip_suffix(name.trim_start_matches("::"));
    rest.is_some_and(|rest| rest.is_empty() || rest.ends_with("::"))
}

impl Catalogue {
    pub(super) fn new(options: &Options) -> Self {
        let mut schema =
            options.idl.as_ref().map(|it| Schema::clone(&it.schema)).unwrap_or_default();
        let object = Type::Object(Name { id: OBJECT_ID.into(), simple: "Object".into() });
        let (flag, number) = (Type::Basic(Basic::Boolean), Type::Basic(Basic::UnsignedLong));
        let [text, flag, number, object] =
            [Type::String { bound: 0 }, flag, number, object].map(|it| {
                schema.types.push(it);
                TypeId(schema.types.len() as u32 - 1)
            });
        let member = |name: &str, of| Member { name: name.into(), of };
        let operation = |name: &str, input: Option<TypeId>, output| Operation {
            name: name.into(),
            inputs: input.map(|of| member("id", of)).into_iter().collect(),
            outputs: vec![member("return", output)],
            raises: Vec::new(),
        };
        let operations = vec![
            operation("_is_a", Some(text), flag),
            operation("_non_existent", None, flag),
            operation("_not_existent", None, flag),
            operation("_repository_id", None, text),
            operation("_interface", None, object),
            operation("_component", None, object),
        ];
        let (id, scoped_name) = (OBJECT_ID.into(), "CORBA::Object".into());
        schema.interfaces.push(Interface { id, scoped_name, ancestors: Vec::new(), operations });
        let mut catalogue = Self {
            schema,
            operations: BTreeMap::new(),
            interfaces: BTreeMap::new(),
            exceptions: BTreeMap::new(),
            objects: BTreeMap::new(),
            system_exception: vec![
                member("id", text),
                member("minor", number),
                member("completed", number),
            ],
            forward: vec![member("forward", object)],
        };
        catalogue.index(options);
        catalogue
    }

    fn index(&mut self, options: &Options) {
        for (index, interface) in self.schema.interfaces.iter().enumerate() {
            self.interfaces.insert(interface.id.clone(), index);
            for (place, operation) in interface.operations.iter().enumerate() {
                self.operations.entry(operation.name.clone()).or_default().push((index, place));
            }
        }
        for (index, of) in self.schema.types.iter().enumerate() {
            if let Type::Exception(name, _) = of {
                self.exceptions.insert(name.id.clone(), index);
            }
        }
        for (key, object) in &options.objects {
            let id = self.id_of(&object.interface).unwrap_or_default();
            self.objects.insert(ior::key_from_text(key), id);
        }
    }

    pub(super) fn types(&self) -> &[Type] {
        &self.schema.types
    }

    /// The repository id of an interface that a user names.
    pub(super) fn id_of(&self, name: &str) -> Option<String> {
        if name.starts_with("IDL:") || self.interfaces.contains_key(name) {
            return Some(name.into());
        }
        let all = self.schema.interfaces.iter();
        let mut called = all.clone().filter(|it| is_called(&it.scoped_name, name));
        let only = called.next().filter(|_| called.next().is_none());
        only.or_else(|| all.clone().find(|it| it.scoped_name == name)).map(|it| it.id.clone())
    }

    /// Empty if it is not known.
    pub(super) fn type_of<'a>(&'a self, key: &'a [u8]) -> &'a str {
        self.objects.get(key).map_or_else(|| objects::type_in(key), String::as_str)
    }

    /// The interface with this id, and all that it inherits from.
    fn lineage(&self, id: &str) -> impl Iterator<Item = &Interface> + Clone {
        let own = self.interfaces.get(id).map(|index| &self.schema.interfaces[*index]);
        let ancestors = own.into_iter().flat_map(|it| &it.ancestors);
        own.into_iter().chain(ancestors.filter_map(|it| self.schema.interfaces.get(*it as usize)))
    }

    pub(super) fn scopes(&self, id: &str) -> impl Iterator<Item = &str> {
        self.lineage(id).map(|it| &*it.scoped_name)
    }

    fn inherits(&self, id: &str, base: &str) -> bool {
        self.lineage(id).any(|it| it.id == base)
    }

    /// The ids of these interfaces, and of those that inherit from them.
    pub(super) fn family(&self, names: &[String]) -> BTreeSet<String> {
        let named: Vec<_> = names.iter().filter_map(|name| self.id_of(name)).collect();
        let is_heir = |id: &&String| named.iter().any(|base| self.inherits(id, base));
        self.interfaces.keys().filter(is_heir).chain(&named).cloned().collect()
    }

    /// Whether the object has this interface, as far as can be told without asking it.
    pub(super) fn seems_to_be(&self, key: &[u8], id: &str) -> bool {
        match self.type_of(key) {
            "" => self.interfaces.contains_key(id),
            known => id == OBJECT_ID || id == known || self.inherits(known, id),
        }
    }

    fn named(&self, name: &str) -> impl Iterator<Item = Found<'_>> + Clone {
        self.operations.get(name).into_iter().flatten().map(|(index, place)| {
            let interface = &self.schema.interfaces[*index];
            Found { interface, operation: &interface.operations[*place], is_certain: true }
        })
    }

    /// A reference may name only a base of its object's interface, or none. It is then enough if
    /// all operations that could be meant have the same types.
    pub(super) fn find(&self, key: &[u8], name: &str) -> Result<Found<'_>, &'static str> {
        let (target, all) = (self.type_of(key), self.named(name));
        if let Some(found) = all.clone().find(|it| self.inherits(target, &it.interface.id)) {
            return Ok(found);
        }
        let is_heirs = |it: &Found| self.inherits(&it.interface.id, target);
        let has_heirs = all.clone().any(|it| is_heirs(&it));
        let mut candidates = all.filter(|it| !has_heirs || is_heirs(it)).peekable();
        let first = candidates.next().ok_or("the IDL has no such operation")?;
        let is_certain = candidates.peek().is_none();
        let are_alike =
            |a: &[Member], b: &[Member]| a.iter().map(|it| it.of).eq(b.iter().map(|it| it.of));
        let is_alike = |Found { operation, .. }| {
            are_alike(&operation.inputs, &first.operation.inputs)
                && are_alike(&operation.outputs, &first.operation.outputs)
        };
        match candidates.all(is_alike) {
            true => Ok(Found { is_certain, ..first }),
            false => {
                Err("several interfaces have such an operation; name the object's under [objects]")
            }
        }
    }

    pub(super) fn declared_by(&self, interface: &str, name: &str) -> Option<&Operation> {
        self.named(name).find(|it| it.interface.id == interface).map(|it| it.operation)
    }

    pub(super) fn has_match(&self, setting: &Setting) -> bool {
        self.schema.interfaces.iter().any(|interface| {
            let mut operations = self.lineage(&interface.id).flat_map(|it| &it.operations);
            operations.any(|it| setting.matches(self.scopes(&interface.id), &it.name))
        })
    }

    pub(super) fn copy_arguments(
        &self,
        operation: &Operation,
        walk: &mut Walk,
    ) -> Result<(), Fault> {
        walk.all(self.types(), &operation.name, &operation.inputs)
    }

    /// What a forward or a system exception holds is known even if the operation is not.
    pub(super) fn copy_reply(
        &self,
        status: Status,
        operation: Option<&Operation>,
        walk: &mut Walk,
    ) -> Result<(), Fault> {
        let types = self.types();
        match (status, operation) {
            (Status::SystemException, _) => {
                walk.all(types, "SystemException", &self.system_exception)
            }
            (Status::Forward | Status::ForwardForGood, _) => walk.all(types, "", &self.forward),
            (Status::Result, Some(operation)) => {
                walk.all(types, &operation.name, &operation.outputs)
            }
            (Status::UserException, Some(_)) => {
                let id = walk.from.name()?;
                walk.to.string(&id);
                match self.exceptions.get(&id).map(|index| &types[*index]) {
                    Some(Type::Exception(name, members)) => walk.all(types, &name.simple, members),
                    _ => Err(Fault::Unsupported(format!("{id}, which the IDL lacks,"))),
                }
            }
            _ => Err(Fault::Unsupported("a reply that the IDL does not describe".into())),
        }
    }
}
