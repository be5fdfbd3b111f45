import {
  Body,
  Controller,
  Delete,
  Get,
  HttpCode,
  Module,
  Param,
  Post,
  Put,
  Query,
} from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { Caller, Needs, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { NAME_PIPE } from '../http/fields.js';
import { PageQuery, toPage } from '../http/paging.js';
import { PoliciesModule } from './policies.module.js';
import { PoliciesService } from './policies.service.js';
import {
  AppliedDto,
  FleetSettingsDto,
  LimitsDto,
  PolicyDto,
  PolicyPageDto,
  PolicySpecDto,
  RevisionQuery,
  SavedPolicyDto,
} from './policy.dto.js';
import { PolicyPreviewDto, SchedulePreviewDto, ScheduleQuery } from './preview.dto.js';
import { PolicyPreviews, previewSchedule } from './previews.service.js';

@ApiTags('policies')
@Controller('v1')
class PoliciesController {
  constructor(
    private readonly policies: PoliciesService,
    private readonly previews: PolicyPreviews,
  ) {}

  @Get('policies')
  @ApiOperation({ summary: 'List the policies, by name' })
  @ApiOkResponse({ type: PolicyPageDto })
  async list(@Query() query: PageQuery): Promise<PolicyPageDto> {
    const later = (await this.policies.all()).filter(({ name }) => name > (query.cursor ?? ''));
    return toPage(
      later,
      query,
      ({ name }) => name,
      (policy) => policy,
    );
  }

  @Get('policies/:name')
  @ApiOperation({ summary: 'Show a policy' })
  @ApiOkResponse({ type: PolicyDto })
  get(@Param('name', NAME_PIPE) name: string): Promise<PolicyDto> {
    return this.policies.get(name);
  }

  @Get('policies/:name/preview')
  @ApiOperation({ summary: 'Show a policy with its revision, next runs, clusters and warnings' })
  @ApiOkResponse({ type: PolicyPreviewDto })
  preview(
    @Param('name', NAME_PIPE) name: string,
    @Caller() caller: Principal,
  ): Promise<PolicyPreviewDto> {
    return this.previews.of(name, caller.selector);
  }

  @Get('schedules/preview')
  @ApiOperation({ summary: 'Show the next runs of a cron expression' })
  @ApiOkResponse({ type: SchedulePreviewDto })
  previewSchedule(@Query() { cron, timezone }: ScheduleQuery): SchedulePreviewDto {
    return previewSchedule(cron, timezone);
  }

  @Put('policies/:name')
  @Needs('fleet admin')
  @ApiOperation({ summary: 'Make or replace a policy' })
  @ApiOkResponse({ type: SavedPolicyDto })
  async put(
    @Param('name', NAME_PIPE) name: string,
    @Body() body: PolicySpecDto,
    @Query() { revision }: RevisionQuery,
  ): Promise<SavedPolicyDto> {
    const settings = { policies: [{ ...body, name, revision }] };
    await this.policies.apply(settings);
    const warnings = (await this.previews.warningsOf(settings)).get(name)!;
    return { name, ...body, ...(warnings.length > 0 && { warnings }) };
  }

  @Delete('policies/:name')
  @Needs('fleet admin')
  @HttpCode(204)
  @ApiOperation({ summary: 'Remove a policy' })
  remove(
    @Param('name', NAME_PIPE) name: string,
    @Query() { revision }: RevisionQuery,
  ): Promise<void> {
    return this.policies.remove(name, revision);
  }

  @Get('fleet/limits')
  @ApiOperation({ summary: 'Show the limits on concurrent work' })
  @ApiOkResponse({ type: LimitsDto })
  limits(): Promise<LimitsDto> {
    return this.policies.limits();
  }

  @Post('fleet/apply')
  @Needs('fleet admin')
  @HttpCode(200)
  @ApiOperation({ summary: 'Set several policies and the limits, all or none' })
  @ApiOkResponse({ type: AppliedDto })
  async apply(@Body() body: FleetSettingsDto): Promise<AppliedDto> {
    const applied = await this.policies.apply(body);
    const warnings = [...(await this.previews.warningsOf(body))].flatMap(([name, texts]) =>
      texts.map((text) => `${name}: ${text}`),
    );
    return { ...applied, ...(warnings.length > 0 && { warnings }) };
  }
}

@Module({
  imports: [ClustersModule, PoliciesModule],
  controllers: [PoliciesController],
  providers: [PolicyPreviews],
})
export class PolicyRoutesModule {}
