import { getRun } from 'workflow/api';

export async function GET(_request, { params }) {
  return Response.json(await getRun((await params).runId).returnValue);
}
