"""The edits of one CGMES document as a difference model (IEC 61970-552)."""

import uuid
from datetime import UTC, datetime
from xml.etree import ElementTree

from pp_lineid.files.cgmes.document import RDF, Document, Edit

NAMESPACES = {
    "xmlns:rdf": RDF,
    "xmlns:md": "http://iec.ch/TC57/61970-552/ModelDescription/1#",
    "xmlns:dm": "http://iec.ch/TC57/61970-552/DifferenceModel/1#",
}
INHERITED = ("Model.scenarioTime", "Model.modelingAuthoritySet", "Model.profile", "Model.DependentOn")


def difference_model(document: Document, edits: list[Edit]) -> bytes:
    add = ElementTree.SubElement

    def state(parent: ElementTree.Element, tag: str, value: str, is_reference: bool) -> None:
        add(parent, tag, {"rdf:resource": value} if is_reference else {}).text = (
            None if is_reference else value
        )

    root = ElementTree.Element("rdf:RDF", NAMESPACES | {"xmlns:cim": document.namespace})
    model = add(root, "dm:DifferenceModel", {"rdf:about": uuid.uuid4().urn})
    state(model, "md:Model.created", f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}", False)
    state(model, "md:Model.description", "Corrections from meter readings, by pp-lineid", False)
    for name, value in document.header or ():
        if name in INHERITED:
            state(model, f"md:{name}", value, name == "Model.DependentOn")
    state(model, "md:Model.Supersedes", document.model_id, True)
    for direction in ("reverse", "forward"):
        statements = add(model, f"dm:{direction}Differences", {"rdf:parseType": "Statements"})
        subjects: dict[str, ElementTree.Element] = {}
        for description, name, value in edits:
            old = description.statements.get(name)
            if old is None and direction == "reverse":
                continue
            if description.about not in subjects:
                subjects[description.about] = add(
                    statements, "rdf:Description", {"rdf:about": description.about}
                )
            shown = old.value if old and direction == "reverse" else value
            state(subjects[description.about], f"cim:{name}", shown, bool(old and old.is_reference))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"
